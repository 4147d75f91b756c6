"""Each tutorial, with the commands on its page and the controls that it names in bold.

With FEDEEG_SCREENSHOTS, they also retake their pictures into that folder.
"""

import csv
import json
import os
import pty
import re
import shlex
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

from PIL import Image

from consoles import Person, opened
from fedeeg.formatting import probability
from parties import ROOT, command, until
from rig import chromium
from study.network.address import free_port

PROGRAMS = {"fedeeg-sim": "sim", "fedeeg-site": "client", "fedeeg-server": "server"}
SITES = ("North", "South", "East")


class Reader(Person):
    """Does only what the page says."""

    def __init__(self, name, folder, stack):
        super().__init__(stack.enter_context(chromium(folder / "profile")))
        self.folder, self.stack, self.address = folder, stack, f"127.0.0.1:{free_port()}"
        page = (ROOT / f"docs/tutorials/{name}.md").read_text("utf-8")
        self.page = page = page.replace("127.0.0.1:8443", self.address)
        self.bold = re.findall(r"\*\*(.+?)\*\*", " ".join(page.split()))
        self.pictures = re.findall(r"images/(\w+)\.png", page)
        self.commands = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).splitlines()
        for text, file in re.findall(r"```\w+\n(# (\w+\.\w+)\n.*?)```", page, re.DOTALL):
            (folder / file).write_text(text, "utf-8")

    def _focus(self, selector, words):
        assert any(one in words for one in self.bold), f"The tutorial does not name {words!r}."
        super()._focus(selector, words)

    def _next(self):
        program, *words = shlex.split(self.commands.pop(0))
        return [sys.executable, *(["-m", PROGRAMS[program]] if program != "python" else []), *words]

    def runs(self, typing=""):
        """The next command, at a terminal."""
        keyboard, terminal = pty.openpty()
        with os.fdopen(keyboard, "w") as keys, os.fdopen(terminal) as screen:
            print(typing, file=keys, flush=True)
            return subprocess.check_output(self._next(), cwd=self.folder, stdin=screen, text=True)

    def starts(self, *more):
        process = subprocess.Popen([*self._next(), *more], cwd=self.folder)
        self.stack.enter_context(process)
        self.stack.callback(process.terminate)
        return process

    def opens(self):
        *_, side, verb, folder = self._next()
        assert verb == "open"
        log = self.folder / f"{Path(folder).name}.txt"
        return self.stack.enter_context(opened(side, self.folder / folder, log)).address

    def compares(self, name, height=2000):
        """The page with the tutorial's next picture."""
        assert self.pictures.pop(0) == name
        if folder := os.environ.get("FEDEEG_SCREENSHOTS"):
            self.photographs(path := Path(folder, f"{name}.png"))
            with Image.open(path) as shot:
                top = shot.crop((0, 0, shot.width, min(shot.height, height))).convert("RGB")
            top.quantize(128, dither=Image.Dither.NONE).save(path, optimize=True)
        return self


@contextmanager
def following(name, folder):
    with ExitStack() as stack:
        yield (reader := Reader(name, folder, stack))
        assert reader.commands == reader.pictures == reader.browser.errors == []
        assert all(
            re.match(r"http://127\.0\.0\.1:|data:|file:", url) for url in reader.browser.requests
        )


def test_a_researcher_runs_a_study_and_compares_their_own_model(tmp_path):
    with following("researcher", tmp_path) as reader:
        assert "pooled" in reader.runs()
        reader.visit((tmp_path / "runs/first/report.html").as_uri()).sees("synthetic")
        reader.compares("report", 890)
        said = reader.runs()
    own, tangent = map(float, re.search(r"PowerNet (\S+)%, tangent (\S+)%", said).groups())
    assert own > 65 and tangent > 65 and "over 12 people" in said


def test_a_technician_goes_from_a_folder_to_a_prediction(tmp_path):
    with following("technician", tmp_path) as reader:
        reader.runs()
        reader.visit(reader.opens()).uses("Check your recordings").sees("Not ready yet")
        reader.uses("Open it").uses("Ignore this file").sees("Ignored")
        reader.uses("Sheet or patient list").uses("Save the sheet").sees("24 people and 2 classes")
        reader.uses("Summary").sees("Windows kept").compares("recordings", 760)

        reader.runs(), reader.runs()
        coordinator = reader.starts("--page-port", "0")
        until(lambda: is_listening(reader.address))
        reader.uses("Federation").attaches(
            "The invitation's file", tmp_path / "practice/invitation.toml"
        )
        code = reader.uses("Ask to join").sees("Read out this code").browser.text("code")
        answer = re.search(r"answer to them: (\S+)", reader.runs(typing=code))[1]
        reader.types("The answer", answer).uses("Confirm and join").sees("has admitted")

        reader.uses("Studies").uses("Read and decide").sees("Approve this study").compares(
            "approval"
        )
        reader.uses("Approve this study").sees("Approved")
        assert coordinator.wait(120) == 0
        reader.uses("Models").sees("Predict a recording")
        assert len(set(re.findall(r"\d+\.\d%", reader.text)[:2])) == 1  # no other site took part
        new = tmp_path / "practice/visitors/new-condition.csv"
        reader.attaches("Or a recording from elsewhere", new).uses("Predict").sees(
            f"{new.name}, by"
        )
        shown = reader.compares("prediction", 480).text

    (model,) = tmp_path.glob("practice/clinic/fedeeg-site/results/*/model.safetensors")
    command("site", "predict", model, new, "--out", tmp_path / "p.csv")  # only as the oracle
    (row,) = csv.DictReader((tmp_path / "p.csv").read_text("utf-8-sig").splitlines())
    chances = [probability(float(row[f"p_{name}"])) for name in ("control", row["label"])]
    assert "\t".join([row["label"], *chances, "no"]) in shown
    assert (row["label"], row["unsure"]) == ("synthetic condition", "False")


def is_listening(address):
    host, port = address.split(":")
    with socket.socket() as probe:
        return probe.connect_ex((host, int(port))) == 0


def test_a_coordinator_and_three_sites_finish_a_masked_private_study(tmp_path):
    with following("coordinator", tmp_path) as reader:
        reader.runs()
        lead, sites = reader.opens(), {name: reader.opens() for name in SITES}
        reader.visit(lead).types("Address", reader.address)
        reader.uses("Create the federation").sees("Listening for sites")
        for name, site in sites.items():
            join(reader, lead, site, name)
        confirm_group(reader, sites)
        reader.visit(lead).sees("3 of 3 sites connected").uses("Sites").sees("8 channels")
        reader.compares("sites", 530)

        reader.visit(lead).uses("Studies").uses("Draft a study").sees("What should the model")
        reader.ticks("Some noise").uses("Save the draft").sees("Who can take part")
        assert reader.compares("draft").text.count("They fit.") == 3
        study = reader.uses("Start this study").sees("End this study").browser.js("location.href")
        for site in sites.values():
            reader.visit(site).uses("Studies").uses("Read and decide").sees("Approve this study")
            assert "epsilon" in reader.text and "masked" in reader.text
            reader.uses("Approve this study").sees("Approved")
        reader.visit(study).sees("The study is finished").uses("Open the report").sees("East")
        assert "has not approved" not in reader.text  # waiting for that is no failure

        reader.visit(sites["East"]).uses("Models").sees("The shared model")
        reader.uses("Privacy").sees("What has been spent").compares("privacy", 340)
        reader.uses("See everything").sees("A masked update")

    (results,) = (tmp_path / "trial/lab").glob("studies/*/results.json")
    told = json.loads(results.read_text())
    assert told["delivered"] == sorted(SITES) and 0 < told["privacy"]["epsilon"] <= 8
    assert "secure_aggregation = true" in results.with_name("study.toml").read_text()


def join(reader, lead, site, name):
    page = reader.browser
    reader.visit(lead).uses("Sites").types("The site's name", name).uses("Make the invitation")
    invitation = reader.sees("works once").browser.js("document.getElementById('invitation').value")
    reader.visit(site).uses("Federation").types("Or paste its text", invitation)
    reader.uses("Ask to join").sees("Read out this code")
    code = page.text("code")
    reader.visit(lead).uses("Sites").types(f"The code that {name}", code).uses(f"Admit {name}")
    answer = re.search(r"answer to them: (\S+)", reader.sees("Now read this answer").text)[1]
    reader.visit(site).uses("Federation").types("The answer", answer).uses("Confirm and join")
    reader.sees("has admitted").uses("Show the profile").uses("Send this profile")
    reader.sees("The profile was sent")


def confirm_group(reader, sites):
    """Each site hears the code from its neighbour."""
    codes = [
        reader.visit(site).uses("Federation").sees("this group of 3").browser.text("group-code")
        for site in sites.values()
    ]
    for site, code in zip(sites.values(), codes[1:] + codes[:1], strict=True):
        reader.visit(site).uses("Federation").types("The code that the other sites told you", code)
        reader.ticks("Every other site").uses("Confirm the group").sees("You have confirmed")
