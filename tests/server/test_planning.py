"""Drafting, listing and ending by command, and whom a study fits."""

import re
import sys
import tomllib

import pytest

from parties import Lab, command, until
from server.planning import catalogue
from server.planning.draft import DEVICES, Answers, draft, query_tables, study_tables, suggested
from server.planning.fit import cautions, fits
from study.defaults import read_study
from study.network.profile import Profile
from study.query_schema import read_query

CAP = DEVICES["10-20"].channels.split()
TASK = {"classes": ["rest", "arithmetic"], "channels": CAP}


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        yield lab


def share(lab, name, **changes):
    profile = Profile(**TASK | {"sfreq": 256.0, "level": "window"} | changes)
    (lab.path / "profiles").mkdir(exist_ok=True)
    file = lab.path / "profiles" / f"{lab.join(name).request.fingerprint}.json"
    file.write_text(profile.model_dump_json())


def drafted(lab, **answers):
    return draft(lab.federation, study_tables(Answers(**TASK | answers)))


@pytest.mark.parametrize(
    "options",
    [
        "--device epoc",
        "--channels Fp1",
        "--device insight --model camnn --rounds 4",
        "--device muse --model eegnet --epsilon 3",
        "--device 10-20 --level subject --secure-aggregation",
        "--device 10-20 --level subject --epsilon 8 --shared-noise --min-group 4",
        "--channels F3,F4 --query --measures theta,alpha --epsilon 8",
        "--channels F3,F4 --query --events --secure-aggregation",
    ],
)
def test_a_draft_is_the_same_study_from_its_short_file_its_full_one_and_the_list(lab, options):
    out = lab.root / "short.toml"
    said = command("server", "draft", lab.path, "--classes", "a,b", "--out", out, *options.split())
    [entry] = catalogue.listed(lab.federation)
    read = read_query if "--query" in options else read_study
    assert read(out).hash == read(entry.file).hash == entry.proposal.hash
    assert tomllib.loads(out.read_text())["format"] == (1 if "--query" in options else 2)
    assert entry.name in said and re.search(
        f"{entry.name}.* draft ", command("server", "studies", lab.path)
    )
    assert bool(entry.proposal.privacy) == ("--epsilon" in options)
    assert entry.proposal.federation.secure_aggregation == ("--s" in options)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("--device epoc", "two or more classes"),
        ("--classes Rest,rest --device epoc", "each once"),
        ("--classes a,b", "Choose a device"),
        ("--classes a,b --device epok", "Did you mean 'epoc'"),
        ("--classes a,b --device epoc --channels F3", "not both"),
        ("--classes a,b --device epoc --shared-noise", "needs noise"),
        ("--classes a,b --device epoc --epsilon 0", "epsilon"),
        ("--classes a,b --device epoc --rounds 0", "rounds"),
        ("--classes a,b --device epoc --query --rounds 3", "no model, rounds"),
        ("--classes a,b --device epoc --events", "Add --query"),
        ("--classes a,b --channels left,right --model cnn3d", "left"),
    ],
)
def test_a_draft_that_cannot_work_is_refused(lab, options, reason):
    assert reason in command("server", "draft", lab.path, *options.split(), status=2)
    assert "no study or query yet" in command("server", "studies", lab.path)


def test_a_draft_starts_from_what_the_sites_share(lab):
    share(lab, "a", classes=["Epilepsy", "Control"], channels=["T3", "Fp1", "Cz"], level="subject")
    share(lab, "b", classes=["epilepsy"], channels=["FP1", "T7"], level="subject")
    lab.join("silent")
    expected = Answers(classes=["Control", "Epilepsy"], level="subject", channels=["T3", "Fp1"])
    assert suggested(lab.federation) == expected
    assert "silent: unknown" in command("server", "draft", lab.path)
    assert catalogue.listed(lab.federation)[0].proposal.level == "subject"


def test_each_site_is_told_apart_by_why_it_cannot_take_part(lab):
    share(lab, "fine", classes=["Rest", "ARITHMETIC"], channels=CAP[4:])
    share(lab, "few", channels=CAP[5:])
    share(lab, "other", classes=["open", "closed"])
    share(lab, "resting", classes=["rest"])
    share(lab, "slow", sfreq=80.0)
    lab.join("silent")
    study = drafted(lab, masked=True, epsilon=3.0).proposal
    found = {fit.site: f"{fit.verdict}: {fit.reasons}" for fit in fits(lab.federation, study)}
    assert re.match("fits.*lacks Fp1, Fp2, F3, F4, which", found["fine"])
    assert re.match("does not fit.*at most 4", found["few"])
    assert re.match("does not fit.*open, closed", found["other"])
    assert re.match("does not fit.*two of these classes", found["resting"])
    assert re.match("does not fit.*80 Hz", found["slow"])
    assert found["silent"].startswith("unknown")
    group, cohort = cautions(study, fits(lab.federation, study))
    assert "needs 3 sites, and only 2" in group and re.search(r"about \d+ people", cohort)

    diagnosis = drafted(lab, level="subject").proposal
    assert "several classes" in str(fits(lab.federation, diagnosis)[1])
    query = draft(lab.federation, query_tables(Answers(**TASK))).proposal
    assert [fit.site for fit in fits(lab.federation, query) if fit.verdict == "fits"] == ["resting"]


def test_a_changed_file_is_named_and_hides_no_other(lab):
    changed, other = drafted(lab), drafted(lab, seed=1)
    changed.file.write_text(changed.file.read_text().replace("seed = 0", "seed = 7"))
    said = command("server", "studies", lab.path)
    assert f"{changed.file} was changed" in said and other.name in said


def test_the_queue_keeps_its_order_and_an_ended_study_leaves_it(lab):
    first, second = drafted(lab, seed=2), drafted(lab, seed=1)
    assert "not running" in command("server", "end", lab.path, first.name, status=2)
    for entry in (first, second):
        catalogue.enqueue(entry, catalogue.Rules())
    assert catalogue.next_queued(lab.federation).name == first.name
    assert "Nothing is running" in command("server", "end", lab.path, status=2)
    (lab.path / "audit.jsonl").write_text("damaged\n")
    assert "could not be logged" in command("server", "end", lab.path, first.name[:6])
    assert catalogue.next_queued(lab.federation).name == second.name


def test_end_reaches_a_study_that_start_runs_in_another_process(lab):
    lab.join("a"), lab.join("b"), lab.join("c")
    entry = drafted(lab)
    for wrong, reason in (("--site a --site x", "named 'x'"), ("--site a", "needs 2 sites")):
        assert reason in command("server", "start", lab.path, entry.file, *wrong.split(), status=2)
    process = lab.spawn(
        *[sys.executable, "-m", "server", "start", lab.path, entry.file, "--page-port", 0],
        *"--wait-for-all --site A --site b".split(),
    )
    until(lambda: "Waiting for a (offline), b (offline)." in lab.status.doing)
    assert " running " in command("server", "studies", lab.path)
    assert "ask them to withdraw" in command("server", "end", lab.path)
    assert process.wait(60) == 0 and "was ended" in process.said()
    assert " ended " in command("server", "studies", lab.path)
    assert lab.federation.audit.read()[-1]["event"] == "study ended"
