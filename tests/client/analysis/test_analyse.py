"""The analyse command, as a site's owner uses it."""

import csv
import json
import shutil
from collections import Counter

import mne
import pytest

from client.acquisition.recorder.events import events_table
from client.analysis.site.defaults import _frontal
from parties import Page, browse, command, write_cued, write_site


def results(out):
    with (out / "people.csv").open(encoding="utf-8-sig") as file:
        return json.loads((out / "analysis.json").read_text()), list(csv.DictReader(file))


def test_reaction_times_erps_and_a_page(tmp_path):
    for n in range(1, 9):
        site = write_cued(tmp_path / "site", n, theta=4 + 2 * n, slowness=0.3 + 0.05 * n)
    shutil.copy(site / "sub-1_eeg.fif", site / "sub-9_eeg.fif")
    shutil.copy(site / "sub-1_events.tsv", site / "sub-9_events.tsv")
    (site / "site.toml").write_text('[classes]\nother = "=<b>$x$"')
    said = command("site", "analyse", site)
    assert "sub-9_eeg.fif is the same recording as sub-1_eeg.fif" in said
    found, rows = results(out := site / "fedeeg-site/analysis")
    assert [(row["subject"], row["group"]) for row in rows[:2]] == [
        ("1", "'=<b>$x$"),
        ("1", "target"),
    ]
    assert (len(rows), float(rows[-1]["theta"]), float(rows[-1]["RT"])) == (
        16,
        pytest.approx(200, rel=0.05),
        0.7,
    )
    erp = found["groups"]["target"]["erp"]["Fp1"]["mean"]
    assert erp[found["times"].index(38 / 128)] > 5
    assert found["correlations"]["features"]["TBR"]["rho"] == pytest.approx(1)
    page = browse((out / "analysis.html").as_uri(), tmp_path / "profile")
    assert "=<b>$x$" in page.text and "reaction time goes with" in page.text
    assert [tag for tag, _ in page.tags].count("img") == 4


def test_scores_make_the_groups(tmp_path):
    scores = ["89", "90", "100", "109", "110", "125", "160", "n/a"]
    for n in range(8):
        site = write_cued(tmp_path / "site", n, theta=5 + n + 20 * (n > 3), seconds=14)
    assert "has no participants.tsv" in command(
        "site", "analyse", site, "--score", "RBANS", status=2
    )
    table = "participant_id\tRBANS\n" + "".join(f"sub-{n}\t{s}\n" for n, s in enumerate(scores))
    (site / "participants.tsv").write_text(table)
    assert "no column 'iq'" in command("site", "analyse", site, "--score", "iq", status=2)
    said = command("site", "analyse", site, "--score", "rbans", "--out", tmp_path / "out")
    assert "7 has no score" in said
    found, rows = results(tmp_path / "out")
    assert [(row["subject"], row["group"]) for row in rows] == [
        (str(n), "high" if n > 3 else "average") for n in range(1, 7)
    ]
    assert found["warnings"] == [
        "0 has a score in none of the bands, and is left out.",
        "7 has no score, and is left out.",
    ]
    assert found["lda"]["groups"] == ["average", "high"]


def test_the_recorders_events_give_trials_and_classes(tmp_path):
    site, out = write_cued(tmp_path / "site", 1, seconds=24), tmp_path / "out"
    rows = [
        {"onset": "2", "duration": "10", "trial_type": "task"},
        {"onset": "12", "duration": "10", "trial_type": "rest"},
        {"onset": "2", "trial_type": "word/congruent", "correct": "0"},
    ]
    word = {"duration": "1", "trial_type": "word/congruent", "correct": "1", "response_time": "0.7"}
    rows += [word | {"onset": onset} for onset in ("4", "6", "8", "n/a")]
    (site / "sub-1_events.tsv").write_bytes(events_table(rows))
    for options in ([], ["--conditions", "congruent"]):
        assert "1 no response" in command("site", "analyse", site, "--out", out, *options)
        [group] = results(out)[0]["groups"].values()
        assert group["measures"]["RT"]["mean"] == pytest.approx(0.7)
    command("site", "analyse", site, "--out", out, "--trials", "classes")
    assert [(row["group"], row["trials"]) for row in results(out)[1]] == [
        ("rest", "5"),
        ("task", "5"),
    ]


def test_classes_markers_and_a_bare_recording(tmp_path, write_eegmat):
    files, out = sorted(write_eegmat(tmp_path / "all", 1).iterdir()), tmp_path / "out"
    command("site", "analyse", write_site(tmp_path / "site", "N", files, 8), "--out", out)
    assert [(r["group"], r["trials"], r["RT"]) for r in results(out)[1]] == [
        ("arithmetic", "4", ""),
        ("rest", "4", ""),
    ]
    assert "ERP" not in Page((out / "analysis.html").read_text()).text

    raw = mne.io.read_raw(files[0], verbose="error")
    (bare := tmp_path / "bare").mkdir()
    raw.save(bare / "a_raw.fif", verbose="error")
    command("site", "analyse", bare, "--out", out)
    assert [row["group"] for row in results(out)[1]] == ["(no label)"]
    raw.set_annotations(mne.Annotations([1, 2, 3, 4], 0, ["Stimulus/S  1"] * 3 + ["Comment"]))
    raw.save(bare / "a_raw.fif", overwrite=True, verbose="error")
    command("site", "analyse", bare, "--conditions", "s1", "--channels", "Pz", "--out", out)
    assert [(row["group"], row["trials"]) for row in results(out)[1]] == [("s1", "3")]
    raw.set_annotations(mne.Annotations([1], 6, ["Reading"]))
    raw.save(bare / "a_raw.fif", overwrite=True, verbose="error")
    command("site", "analyse", bare, "--out", out)
    assert [(row["group"], row["trials"]) for row in results(out)[1]] == [("reading", "3")]


@pytest.mark.parametrize(
    ("options", "why"),
    [
        (["--channels", "Oz"], "lacks Oz"),
        (["--conditions", "targte"], "Also found, and not analysed: other, target"),
        (["--channels", "Fp1,FP1"], "twice"),
        (["--query", "q.toml", "--channels", "Fp1"], "Leave out --channels"),
        (["--out", "."], "would be replaced"),
    ],
)
def test_mistakes_are_named_and_lose_nothing(tmp_path, monkeypatch, options, why):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "people.csv").write_text("mine")
    assert why in command(
        "site", "analyse", write_cued(tmp_path / "site", 1, seconds=12), *options, status=2
    )
    assert (tmp_path / "people.csv").read_text() == "mine"


def test_one_odd_headset_does_not_choose_everyones_channels():
    assert _frontal(Counter(Fp1=4, Fp2=4, AF3=1, T7=5, Pz=5)) == ["Fp1", "Fp2"]
    assert _frontal(Counter(Fp1=3, AF3=5, AF4=5)) == ["AF3", "AF4"]
    assert _frontal(Counter(Fp1=1, O1=5)) == ["O1"]
