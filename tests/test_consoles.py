"""From folders of recordings to a prediction: four commands, a browser, and no editor."""

import csv
import json
import re
from contextlib import ExitStack

from cohorts import write_clinic, write_person
from consoles import Person, opened
from parties import command
from rig import chromium
from study.network.address import free_port

SITES = ("North", "South", "Łódź")


def test_a_coordinator_and_three_sites_finish_a_masked_private_study(tmp_path):
    folders = {name: tmp_path / name for name in SITES}
    for n, folder in enumerate(folders.values()):
        (write_clinic(folder, 8, 8, first=100 * n + 1) / "site.toml").unlink()
    with ExitStack() as stack:
        lead = stack.enter_context(opened("server", tmp_path / "lab", tmp_path / "lab.txt")).address
        sites = {
            name: stack.enter_context(opened("client", folder, tmp_path / f"{name}.txt")).address
            for name, folder in folders.items()
        }
        browser = stack.enter_context(chromium(tmp_path / "profile"))
        person = Person(browser)

        person.visit(lead).types("Address", f"127.0.0.1:{free_port()}")
        person.uses("Create the federation").sees("Listening for sites")
        for name, site in sites.items():
            set_up(person.visit(site))
            join(person, lead, site, name)
        confirm_group(person, sites)

        person.visit(lead).uses("Draft a study").sees("What should the model tell apart?")
        person.ticks("Some noise").uses("Rounds and more").types("Rounds", 2)
        person.uses("Save the draft").sees("Who can take part")
        assert person.text.count("They fit.") == 3
        person.uses("Start this study").sees("End this study")
        study = browser.js("location.href")
        for site in sites.values():
            person.visit(site).uses("Studies").uses("Read and decide").sees("Approve this study")
            assert "epsilon" in person.text and "masked" in person.text
            person.uses("Approve this study").sees("Approved")
        person.visit(study).sees("The study is finished").uses("Open the report").sees("Łódź")

        new = write_person(tmp_path / "visitor.edf", 999, 25)
        person.visit(sites["Łódź"]).uses("Models").sees("Predict a recording")
        person.attaches("Or a recording from elsewhere", new).uses("Predict").sees(
            "visitor.edf, by"
        )
        shown = person.text
        person.uses("Privacy").sees("What has been spent").uses("See everything").sees(
            "A masked update"
        )
        assert browser.errors == []
        assert all(re.match(r"http://127\.0\.0\.1:|data:", url) for url in browser.requests)

    (results,) = (tmp_path / "lab").glob("studies/*/results.json")
    told = json.loads(results.read_text())
    assert told["delivered"] == sorted(SITES) and 0 < told["privacy"]["epsilon"] <= 8
    assert "secure_aggregation = true" in results.with_name("study.toml").read_text()
    (model,) = folders["Łódź"].glob("fedeeg-site/results/*/model.safetensors")
    command("site", "predict", model, new, "--out", tmp_path / "p.csv")  # only as the oracle
    (row,) = csv.DictReader((tmp_path / "p.csv").read_text("utf-8-sig").splitlines())
    assert "\t".join(row.values()) in shown


def set_up(person):
    person.uses("Check your recordings").sees("Not ready yet").uses("Sheet or patient list")
    person.uses("Save the sheet").sees("The site has 16 people and 2 classes")


def join(person, lead, site, name):
    page = person.browser
    person.visit(lead).uses("Sites").types("The site's name", name).uses("Make the invitation")
    invitation = person.sees("works once").browser.js("document.getElementById('invitation').value")
    person.visit(site).uses("Federation").types("Or paste its text", invitation)
    person.uses("Ask to join").sees("Read out this code")
    code = page.text("code")
    person.visit(lead).uses("Sites").types(f"The code that {name}", code).uses(f"Admit {name}")
    answer = re.search(r"answer to them: (\S+)", person.sees("Now read this answer").text)[1]
    person.visit(site).uses("Federation").types("The answer", answer).uses("Confirm and join")
    person.sees("has admitted").uses("Show the profile").uses("Send").sees("The profile was sent")


def confirm_group(person, sites):
    """Each site hears the code from its neighbour."""
    codes = [
        person.visit(site).uses("Federation").sees("this group of 3").browser.text("group-code")
        for site in sites.values()
    ]
    for site, code in zip(sites.values(), codes[1:] + codes[:1], strict=True):
        person.visit(site).uses("Federation").types("The code that the other sites", code)
        person.ticks("Every other site").uses("Confirm the group").sees("You have confirmed")
