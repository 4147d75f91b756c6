"""A site's console, without a coordinator: studies, terms, predictions and streams."""

import re
import shutil

import httpx
import pytest

import recordings as files
from client.console.app import site_console
from client.console.site import Site
from client.federation.membership.approvals import Approvals
from cohorts import STUDY, write_clinic
from consoles import Visitor
from fedeeg.processes import running
from parties import ROOT, Lab, until
from rig import Headset, lsl

HOSTILE = "<img src=x>"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    root = tmp_path_factory.mktemp("console")
    with Lab(root) as lab:
        home = lab.join(HOSTILE, write_clinic(root / "clinic", 4, 4))
        shutil.copy(ROOT / "tests/formats/model-1.safetensors", home.folder / "old.safetensors")
        signals = dict(zip(["F3", "Pz", "O1"], files.eeg(3, 128 * 20), strict=True))
        files.edf(home.folder / "new.edf", signals)
        (home.folder / "site.toml").write_text(
            'sheet = "patients.csv"\nignore = ["new", "recorded"]'
        )
        # As when a service runs the site already: the console then leaves that to it.
        with running(home.path), site_console(own := Site(home.folder)) as address:
            visitor = Visitor(address)
            visitor.lab, visitor.home, visitor.own = lab, home, own
            yield visitor


def offer(site, **tables):
    _, study = site.lab.study(approve=[], **STUDY, **tables)
    Approvals(site.home).note(study)
    return study


def test_the_overview_gives_the_remedy_when_the_site_is_not_connected(site):
    shown = until(lambda: "Not connected" in (page := site.get()).said and page)
    assert "is closed. The coordinator is not running" in shown.said
    assert HOSTILE in shown.said and "img" not in [tag for tag, _ in shown.page.tags]
    assert not site.own.node.is_running


def test_a_stale_tab_cannot_approve_what_was_withdrawn_in_another(site):
    study = offer(site, seed=1)
    assert "Waits for your decision" in site.get("studies").said
    first, second = (site.get("study", hash=study.hash) for _ in range(2))
    assert "What leaves this site" in first.said and study.hash in first.said
    assert "Approved" in site.post("approve", **first.hidden).said
    assert Approvals(site.home).state(study) == "approved"
    assert "Withdrew" in site.post("withdraw", hash=study.hash).said
    assert "nothing was approved" in site.post("approve", **second.hidden).said
    assert Approvals(site.home).state(study) == "withdrawn"
    logged = [
        (e["action"], e["outcome"]) for e in site.home.audit.read() if e["event"] == "console"
    ]
    assert logged[-3:] == [("approve", "done"), ("withdraw", "done"), ("approve", "refused")]


def test_the_terms_are_saved_with_their_comments_and_bind_the_page_too(site):
    path, study = site.home.path / "policy.toml", offer(site, seed=2)
    before = path.read_text()
    terms = site.get("privacy").hidden | {"min_subjects": "4", "held_out": "0.2", "min_group": "3"}
    assert "choose what must be" in site.post("save-policy", **terms, max_epsilon="9").said
    assert "must be a number" in site.post("save-policy", **terms, max_delta="1,5").said
    assert path.read_text() == before
    saved = site.post("save-policy", **terms, max_epsilon="9", unit="subject")
    assert "Remaining: epsilon 9 of 9" in saved.said
    assert (site.home.policy.min_subjects, site.home.policy.share_scores) == (4, False)
    assert set(re.findall("#.*", before)) <= set(re.findall("#.*", path.read_text()))
    assert "another tab" in site.post("save-policy", **terms).said

    shown = site.get("study", hash=study.hash)
    assert "cannot take part" in shown.said and "Approve this" not in shown.said
    assert site.post("approve", **shown.hidden).status_code == 400
    assert Approvals(site.home).state(study) == "offered"
    path.write_text(before)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("min_subjects = 99", "your terms ask for at least 99"),
        ("require_dp = true", "Your terms ask for differential privacy"),
    ],
)
def test_a_study_that_does_not_fit_is_explained_in_the_words_of_the_pages(site, term, words):
    path, study = site.home.path / "policy.toml", offer(site, seed=3)
    before = path.read_text()
    path.write_text(term)
    said = site.get("study", hash=study.hash).said
    path.write_text(before)
    assert words in said and "policy.toml" not in said
    assert f"classes are: {', '.join(study.classes)}" in said


def test_what_has_left_is_listed_and_the_log_can_be_checked(site):
    fields = {"arrays.w": {"bytes": 1234, "sha256": "ab" * 32}, "note": HOSTILE}
    site.home.audit.append("sent", type="train", study="c" * 64, round=2, fields=fields)
    said = site.get("sent").said
    assert "An update, in round 2" in said and "1,234 bytes" in said
    assert "is whole" in site.post("verify").said
    assert site.get("audit-log").content == site.home.audit.path.read_bytes()


def test_a_recording_is_predicted_from_the_folder_or_an_upload(site):
    own = site.post("predict", model="old.safetensors", recording="new.edf")
    upload = {"upload": ("..\\..\\x.edf", (site.home.folder / "new.edf").read_bytes())}
    other = site.post("predict", upload, model="old.safetensors")
    tables = [
        site.get("download", file=f"predictions/{page.url.params['name']}/predictions.csv").text
        for page in (own, other)
    ]
    assert len(tables[0].splitlines()) == 20 and tables[0].replace("new", "x") == tables[1]
    assert not list(site.lab.root.rglob("x.edf"))


def test_neither_the_key_nor_a_file_outside_can_be_read(site):
    outside = "../lab/authority.key"
    for refused in (
        site.get("download", file="site.key"),
        site.get("download", file="results/../site.key"),
        site.get("prediction", name="../.."),
        site.post("predict", model=outside, recording="new.edf"),
        site.post("predict", model="old.safetensors", recording=outside),
        site.post("start-live", model="old.safetensors", replay=outside),
    ):
        assert refused.status_code == 400
        assert "not in this console's folder" in refused.said or "not one of" in refused.said


def its_page(site):
    links = until(lambda: [a for tag, a in site.get("streams").page.tags if a.get("target")])
    return httpx.get(links[0]["href"], trust_env=False).text


def test_recording_and_live_use_start_and_stop(site):
    site.post("start-live", model="old.safetensors", replay="new.edf")
    assert "task" in its_page(site)
    assert "running already" in site.post("start-recording", protocol="ox", subject="7").said
    assert "Start recording" in site.post("stop-stream").said

    lsl()  # so that the recorder looks only at this test's streams
    headset = Headset()
    try:
        site.post("start-recording", protocol="ox", subject="7")
        assert "record.js" in its_page(site)
        site.post("stop-stream")
        until(lambda: "Nothing was recorded" in site.get("streams").said)

        site.post("start-capture", subject="8", task="own", markers="typo, ")
        until(lambda: "Recording to" in site.get("streams").said.replace("“Recording to”", ""))
        assert "Start your stimulus program" in site.get("streams").said
        site.post("stop-stream")
        until(lambda: "Record with markers" in site.get("streams").said)
        assert "sub-8_task-own_run-1_eeg.vhdr" in site.get("streams").said
    finally:
        headset.close()
