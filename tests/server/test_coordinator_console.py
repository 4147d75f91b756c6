"""The coordinator's console, through its pages."""

import json
import re
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager

import pytest
import tomli_w

from consoles import Visitor, opened
from models.file import load_model
from parties import ROOT, STUDY, Lab, command, until, write_site
from server.console.app import coordinator_console
from server.console.desk import Desk
from server.enrolment.home import open_federation
from server.planning import catalogue
from server.service.coordinator import coordinator
from study.defaults import resolve
from study.global_model import initial_weights, shared_model
from study.network.address import free_port
from study.network.diagnostics import check_connection, problems

HOSTILE = "<img src=x>"
ANSWERS = {"classes": "rest\r\narithmetic", "level": "window", "channels": "Fp1 Fp2 C3 C4 O1 O2"}


@contextmanager
def console(folder):
    with coordinator_console(Desk(folder)) as address:
        yield Visitor(address)


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        yield lab


@pytest.fixture
def visitor(lab):
    with console(lab.path) as visitor:
        yield visitor


def drafted(visitor, **answers):
    page = visitor.post("draft", **ANSWERS | answers)
    assert page.status_code == 200, page.said
    return page.hidden["hash"]


def sees(visitor, words, page="study", **fields):
    return until(lambda: words in (shown := visitor.get(page, **fields)).said and shown)


def test_opening_needs_no_pytorch():
    code = "import sys, server.cli, server.console.app; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def test_a_federation_is_created_checked_renewed_and_moved(tmp_path):
    folder, address = tmp_path / "new" / "lab", f"127.0.0.1:{free_port()}"
    with console(folder) as visitor:
        for page in ("", "studies", "draft", "health", "download"):
            assert "Create a federation" in visitor.get(page).said
        assert "Create the federation first" in visitor.post("renew").said
        assert "is not an address" in visitor.post("create", name="Lab", address="a b").said
        assert not folder.exists()

        assert f"sites at {address}" in visitor.post("create", name="Lab", address=address).said
        federation = open_federation(folder)
        assert str(federation.listen) == address
        assert problems(check_connection(federation.invitation)) == []
        assert "already" in visitor.post("create", name="Other", address=address).said
        assert f"{address} answers" in visitor.get("health").said

        before = federation.certificate.read_bytes()
        assert "Sites need do nothing" in visitor.post("renew").said
        assert federation.certificate.read_bytes() != before
        said = visitor.post("renew", address=(moved := f"127.0.0.1:{free_port()}")).said
        assert "must join again" in said and f"{moved} answers" in said
        assert "is whole" in visitor.post("verify").said
        assert "rewritten" in visitor.post("verify", expect="0" * 64).said
    actions = [e["action"] for e in federation.audit.read() if e.get("outcome") == "done"]
    assert actions == ["create", "renew", "renew", "verify"]


def test_it_follows_another_coordinator_and_then_takes_over(lab):
    with coordinator(lab.federation, say=print):
        visitor = lab.enter_context(console(lab.path))
        sees(visitor, "Another coordinator is running", "")
        lab.join("a"), lab.join(HOSTILE)
        name = drafted(visitor)
        assert "Queued" in visitor.post("start", hash=name, site=["a", HOSTILE]).said
    page = sees(visitor, f"Waiting for {HOSTILE} (offline), a (offline)", hash=name)
    for shown in (page, visitor.get(), visitor.get("studies")):
        assert "Another coordinator" not in shown.said and HOSTILE not in shown.text
    until(lambda: "running already" in visitor.post("start", hash=name, site=["a", HOSTILE]).said)
    assert "stays spent" in visitor.post("end", hash=name).said
    assert "not running" in visitor.post("end", hash=name).said  # from a second tab


def test_a_port_that_is_in_use_is_named_and_can_be_moved(lab):
    with socket.create_server(("127.0.0.1", lab.federation.address.port)):
        visitor = lab.enter_context(console(lab.path))
        assert "Sites cannot connect" in sees(visitor, "Cannot listen on port", "").said
        assert "Moved" in visitor.post("renew", address=f"127.0.0.1:{free_port()}").said
        assert "Listening for sites" in visitor.get().said


def test_a_study_that_fails_says_why_and_the_next_one_runs(lab):
    settings = lab.path / "federation.toml"
    settings.write_text(settings.read_text().replace("= 256", "= 1"))
    lab.join("a"), lab.join("b")
    visitor = lab.enter_context(console(lab.path))
    large = tomli_w.dumps(STUDY | {"model": {"name": "cnn3d"}}).encode()
    names = visitor.post("upload", files={"file": ("a", large)}).hidden["hash"], drafted(visitor)
    for name in names:
        visitor.post("start", hash=name, site=["a", "b"])
    sees(visitor, "when all 2 sites are ready", hash=names[1])
    assert "It failed. This model needs a higher" in visitor.get("study", hash=names[0]).said


def test_answers_and_choices_that_cannot_work_are_refused(lab, visitor):
    lab.join("a"), lab.join("b")
    for answers, reason in (
        ({"classes": "rest"}, "two or more"),
        ({"channels": ""}, "Choose a device"),
        ({"rounds": "2.5"}, "whole number"),
        ({"masking": "shared-noise"}, "needs noise"),
        ({"kind": "query"}, "at least one measure"),
    ):
        assert reason in visitor.post("draft", **ANSWERS | answers).said
    plain, masked = drafted(visitor), drafted(visitor, masking="masked")
    assert (
        drafted(visitor, classes=" rest, arithmetic,", channels="Fp1,Fp2; C3,\nC4,O1,O2") == plain
    )
    assert "group is too small" in visitor.get("study", hash=masked).said
    for fields, reason in (
        ({"hash": masked}, "Masking needs 3 sites"),
        ({"quorum": 3}, "quorum needs 3 sites"),
        ({"site": []}, "you chose 0"),
        ({"deadline": 0}, "deadline"),
        ({"hash": "../.."}, "does not match exactly one study"),
    ):
        assert reason in visitor.post("start", **{"hash": plain, "site": ["a", "b"]} | fields).said
    assert catalogue.next_queued(lab.federation) is None


def test_an_upload_follows_no_path_and_keeps_the_model_that_it_starts_from(lab, visitor):
    def upload(content, **more):
        return visitor.post("upload", files={"file": ("mine.toml", content), **more})

    study = resolve(STUDY)
    weights = {key: value + 1 for key, value in initial_weights(study, "").items()}
    (outside := lab.root / "outside.safetensors").write_bytes(
        shared_model(study, weights, {}).to_bytes()
    )
    text = tomli_w.dumps(STUDY | {"model": {"start_from": str(outside)}}).encode()
    assert "mine.toml starts from a saved model" in upload(text).said
    assert "mine.toml is not valid TOML" in upload(b"a = ").said
    assert upload(text, start=("m", b"junk")).status_code == 400
    name = upload(text, start=("m", outside.read_bytes())).hidden["hash"]
    outside.unlink()
    kept = initial_weights(catalogue.to_run(catalogue.find(lab.federation, name)), "")
    assert all(kept[key].equal(weights[key]) for key in weights)
    query = (ROOT / "deploy/studies/queries/workload-bands.toml").read_bytes()
    assert "means for rest, arithmetic" in upload(query).said


def test_downloads_are_results_and_never_keys(lab, visitor):
    name = drafted(visitor)
    assert "arithmetic" in visitor.get("download", hash=name, file="study.toml").text
    (lab.path / "studies" / name / "model.json").symlink_to(lab.federation.authority_key)
    for fields in (
        {"file": "../../authority.key"},
        {"file": str(lab.federation.certificate)},
        {"file": "model.json"},
        {"file": "server.pem", "hash": ".."},
    ):
        refused = visitor.get("download", **{"hash": name} | fields)
        assert refused.status_code == 400 and "PRIVATE" not in refused.text


def test_real_sites_stay_through_an_ended_study_a_kill_and_a_query(lab, write_eegmat):
    files = sorted(write_eegmat(lab.root / "noise", 10, seconds=10).glob("*.edf"))
    for n, name in enumerate(names := ["North", HOSTILE]):
        lab.join(name, write_site(lab.root / f"site-{n}", name, files[10 * n :][:10], 10))
    sites = [lab.start_site(name) for name in names]
    lab.join("Unasked")

    def approve(digits, *who):
        file = catalogue.find(lab.federation, digits).file
        for name in who:
            command("site", "approve", lab.homes[name].folder, file, "--hash", digits)

    def rounds(digits):
        return len(catalogue.find(lab.federation, digits).progress(lab.status).rounds)

    with opened("server", lab.path, lab.root / "first.txt") as process:
        visitor = Visitor(process.address)
        long, short = drafted(visitor, rounds=1000), drafted(visitor, rounds=2)
        query = drafted(visitor, kind="query", measures=["alpha"])
        approve(long, "North"), approve(short, *names), approve(query, *names)
        visitor.post("start", hash=long, site=names, quorum=1, wait="all")
        sees(visitor, f"when all 2 sites are ready. Waiting for {HOSTILE} (has not", hash=long)
        assert rounds(long) == 0
        approve(long, HOSTILE)
        for digits in (short, query):
            assert "Queued" in visitor.post("start", hash=digits, site=names).said
        until(lambda: rounds(long))
        process.kill()

    with opened("server", lab.path, lab.root / "second.txt") as process:
        visitor = Visitor(process.address)
        done = int(until(lambda: re.search(r"after round (\d+)", process.said()))[1])
        until(lambda: rounds(long) > done)
        sites[0].send_signal(signal.SIGSTOP)  # so that it is ended in mid-round
        until(lambda: "Waiting for North." in lab.status.doing)
        command("server", "end", lab.path)
        until(lambda: f"{long} was ended" in process.said())
        sites[0].send_signal(signal.SIGCONT)

        sees(visitor, "The query is answered", hash=query)
        page = sees(visitor, "The study is finished", hash=short)
        assert "Unasked" not in page.said and HOSTILE not in page.text
        assert "Continue this study" in visitor.get("study", hash=long).said
        assert rounds(long) > done
        model = visitor.get("download", hash=short, file="model.safetensors").content
        (lab.root / "model.safetensors").write_bytes(model)
        assert load_model(lab.root / "model.safetensors").spec.classes == ("rest", "arithmetic")
        results = json.loads(visitor.get("download", hash=short, file="results.json").content)
        assert results["delivered"] == sorted(names) and results["faults"] == []
        assert "2 of 2 rounds" in visitor.get("download", hash=short, file="report.html").said
        assert "alpha" in visitor.get("download", hash=query, file="means.csv").text
        sees(visitor, "2 of 3 sites connected", "")
    assert [site.poll() for site in sites] == [None, None]
