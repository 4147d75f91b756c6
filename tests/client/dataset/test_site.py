"""A site's folder: labels, `init` and `inspect`."""

import json
import os
import shutil
import sys
import tomllib

import pytest
from typer.testing import CliRunner

import recordings as files
from client.cli import app
from client.dataset import cache
from client.dataset.folder import open_folder
from client.dataset.review import review_site
from fedeeg.errors import InputError
from recordings import INSIGHT, PERSON, SERIAL

MARKERS = [
    ("Stimulus", "S  1", 128, 1), ("Response", "R  9", 300, 1), ("Stimulus", "S  2", 128 * 6, 1),
    ("New Segment", "", 128 * 9, 1), ("Comment", "stop", 128 * 12, 1), ("Comment", "Task", 128 * 14, 128 * 3),
]  # fmt: skip
BOTH = '[[recordings]]\nfile = "*"\nsubject = "{folder}"\nranges = [{end = 10, class = "rest"}, {start = 10, class = "task"}]\n'


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.delenv("FEDEEG_CACHE", raising=False)
    folder = tmp_path / "north"
    for name in ("007", "008", "009"):
        (folder / name).mkdir(parents=True)
    files.brainvision(folder / "007/a.vhdr", files.eeg(5, 2560, 1), INSIGHT, markers=MARKERS)
    files.emotiv_pro(folder / "008/b [2].csv", files.eeg(5, 2560, 2))
    files.emotiv_edf(folder / "009/c.edf", files.eeg(5, 2560, 3))
    (folder / "site.toml").write_text(BOTH)
    return folder


@pytest.fixture
def study(make_study):
    return make_study(signal={"channels": INSIGHT})


def run(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)))
    assert result.exit_code == status, result.output
    return result


def findings(path, *more, status=0):
    return json.loads(run("inspect", path, "--json", *more, status=status).stdout)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ('[markers]\ns1 = "REST"\n"Stimulus/S 2" = "task"\nstop = ""', [(1, 5, "rest"), (6, 6, "task"), (14, 3, "task")]),
        ('[markers]\n"S 1" = {class = "rest", delay = 1, seconds = 2}', [(2, 2, "rest"), (14, 3, "task")]),
        ('[markers]\n"S 2" = {class = "rest", seconds = 5}\ntask = ""', [(6, 3, "rest")]),
        ('class = "Ruhe"\n[classes]\nruhe = "rest"', [(0, 20, "rest")]),
        ('ranges = [{end = 5, class = "rest"}, {start = 3, end = 20.5, class = "rest"}]', [(0, 20, "rest")]),
        ('ranges = [{end = 5, class = "rest"}, {start = 5, class = "nap"}]', [(0, 5, "rest")]),
    ],
)  # fmt: skip
def test_markers_ranges_and_whole_files_become_classes(site, study, settings, expected):
    (site / "site.toml").write_text(f'[[recordings]]\nfile = "A.VHDR"\nsubject = "007"\n{settings}')
    review = next(review_site(open_folder(site), study))
    assert [(s.onset, s.duration, s.label) for s in review.recording.spans] == expected
    assert (review.problem, review.recording.subject) == (None, "007")
    assert any("no class 'nap'" in text for text in review.warnings) == ("nap" in settings)


def test_a_sheet_labels_the_site(site):
    (site / "site.toml").write_text('sheet = "labels.csv"')
    (site / "labels.csv").write_text(
        "file;subject;class\na;007;Rest\n008\\B [2].csv;007;task\nc.edf;12;rest\n"
    )
    found = findings(site)
    assert found["windows"] == {"007": {"rest": 18, "task": 19}, "12": {"rest": 19}}
    assert (found["dropped"], found["problems"], found["skipped"]) == (
        {"across a gap or pause": 1},
        [],
        [],
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (BOTH + '[[recordings]]\nfile = "d.edf"', "no recording in the folder is named 'd.edf'"),
        (BOTH + '[[recordings]]\nfile = "c.edf"\nsubject = "x"', "more than one subject: '009', 'x'"),
        (BOTH + '[[recordings]]\nfile = "c.edf"\nclass = "rest"', "both rest and task from 10 to 20 s"),
        (BOTH + '[[recordings]]\nfile = "c.edf"\nranges = [{start = 10, end = 90, class = "task"}]', "lasts 20 s"),
        (BOTH + '[channels]\nAF3 = ""\nT7 = ""\nPz = ""\nT8 = ""\nAF4 = ""', "no channel with a scalp"),
        ('[[recordings]]\nfile = "c.edf"\nclass = "rest"', "009/c.edf has no subject"),
        ('[[recordings]]\nfile = "a"\nsubject = "7"\n[[recordings]]\nfile = "c"\nsubject = "007"', "may be one person"),
    ],
)  # fmt: skip
def test_a_problem_is_listed_and_keeps_the_site_from_training(site, study, settings, message):
    (site / "site.toml").write_text(settings)
    assert any(message in problem["error"] for problem in findings(site)["problems"])
    with pytest.raises(InputError, match=message):
        cache.site_data(open_folder(site), study)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ('[[recordings]]\nfile = "a"\nsubjet = "x"', "Did you mean 'subject'"),
        ('[[recordings]]\nfile = "a"\nsubject = 7', "write it in quotes"),
        ('[[recordings]]\nfile = "a"\nsubject = 007', "Write an id in quotes"),
        ('[[recordings]]\nfile = "a"\nsheet = "x"', "belongs at the top"),
        ('[[recordings]]\nfile = "a"\nunit = "ohm"', "must be V, mV"),
        ('[channels]\n1 = "Fp9z"', "not a 10-5 electrode"),
        ('[markers]\n"S 1" = "a"\ns1 = "b"', "has both"),
        ("[markers]\n1 = {class = 'a', second = 3}", "Did you mean 'seconds'"),
        ('sheet = "gone.xlsx"', "no sheet at"),
        ("format = 2", "Upgrade fedeeg"),
    ],
)
def test_a_mistake_in_the_site_file_exits_with_2(site, settings, message):
    (site / "site.toml").write_text(settings)
    assert message in run("inspect", site, status=2).stderr


def test_one_bad_file_is_listed_and_the_rest_are_read(site, tmp_path):
    os.truncate(site / "009/c.edf", 9000)
    (site / "notes.docx").write_bytes(b"PK")
    (site / "009/lost.eeg").write_bytes(b"1234")
    (tmp_path / "study.toml").write_text(
        f'classes = ["rest", "task"]\n[signal]\nchannels = {INSIGHT}'
    )
    found = findings(site, "--study", tmp_path / "study.toml", status=2)
    assert (len(found["recordings"]), found["study"]["fits"]) == (2, False)
    assert [problem["file"] for problem in found["problems"]] == ["009/c.edf", "009/lost.eeg"]
    assert [skipped["file"] for skipped in found["skipped"]] == ["notes.docx"]
    assert "c.edf is truncated" in run("inspect", site).stdout
    assert "c.edf is truncated" in run("inspect", site / "009/c.edf", status=2).stderr
    (site / "site.toml").write_text('ignore = ["009"]\n' + BOTH)
    assert "Fits the study" in run("inspect", site, "--study", tmp_path / "study.toml").stdout


def test_a_unit_error_stops_the_site_until_the_unit_is_given(site):
    files.emotiv_pro(site / "008/b [2].csv", files.eeg(5, 2560, 2) / 1e6)
    assert "likely a unit error" in findings(site)["problems"][0]["error"]
    (site / "site.toml").write_text(BOTH + '[[recordings]]\nfile = "*.csv"\nunit = "V"')
    found = findings(site / "008/b [2].csv")
    assert found["problems"] == []
    assert found["recordings"][0]["std_uv"] == pytest.approx([20] * 5, rel=0.1)


def test_the_same_recording_in_another_format_counts_once_or_is_a_problem(site):
    before = findings(site)["windows"]
    files.emotiv_edf(site / "008/export.edf", files.eeg(5, 2560, 2))
    found = findings(site)
    assert (found["windows"], found["dropped"]["duplicate"], found["problems"]) == (before, 18, [])
    shutil.move(site / "008/export.edf", site / "009")
    assert "same recording as 008/b [2].csv" in findings(site)["problems"][0]["error"]


def test_a_bids_folder_needs_no_site_file(tmp_path, study):
    for folder in ("sub-007/eeg", "derivatives/sub-007/eeg"):
        (tmp_path / folder).mkdir(parents=True)
        files.emotiv_edf(tmp_path / folder / "sub-007_task-x_eeg.edf", files.eeg(5, 2560))
    (tmp_path / "sub-007/eeg/sub-007_task-x_events.tsv").write_text(
        "onset\tduration\ttrial_type\n0\t5\trest\n9\t4\ttask\n"
    )
    (tmp_path / "dataset_description.json").write_text("{}")
    windows = cache.site_data(open_folder(tmp_path), study).windows
    assert (set(windows.subjects), windows.labels.tolist()) == ({"007"}, [0] * 4 + [1] * 3)


def test_init_drafts_a_file_that_works_once_its_markers_are_filled_in(site):
    assert "exists already" in run("init", site, status=2).stderr
    (site / "site.toml").unlink()
    odd = "odd 'x'" if sys.platform == "win32" else 'odd "x"'
    files.brainvision(site / f"007/{odd}.vhdr", files.eeg(2, 1280, 5), ["F3", "2"])
    run("init", site)
    draft = (site / "site.toml").read_text("utf-8")
    parsed = tomllib.loads(draft)
    assert [entry["subject"] for entry in parsed["recordings"]] == ["007", "007", "008", "009"]
    assert (parsed["name"], parsed["channels"]) == ("north", {})
    assert ('# "2" = "ELECTRODE"' in draft, "F3" in draft) == (True, False)
    assert findings(site)["problems"] == []
    filled = draft.replace('# "Stimulus/S  1" = "CLASS"', '"Stimulus/S  1" = "rest"')
    (site / "site.toml").write_text(filled, "utf-8")
    assert findings(site)["windows"] == {"007": {"rest": 17}}


def test_no_header_reaches_the_cache_the_draft_the_page_or_the_terminal(site, study, tmp_path):
    if sys.platform != "win32":  # which allows no such name
        (site / "008/b [2].csv").rename(site / "008/<script>.csv")
    cache.site_data(open_folder(site), study)
    written = [path.read_bytes() for path in site.glob(".fedeeg-cache/**/*.*")]
    written += [
        run("inspect", site, flag).output.encode()
        for flag in ("--json", f"--page={tmp_path}/p.html")
    ]
    (site / "site.toml").unlink()
    run("init", site)
    page = (tmp_path / "p.html").read_bytes()
    written += [page, (site / "site.toml").read_bytes()]
    assert len(written) == 10
    assert not any(
        s.encode() in text for text in written for s in (PERSON, SERIAL, "MAY-1951", "1951-05")
    )
    assert page.count(b'<img src="data:image/png') == 3
    assert b"<script>" not in page


def test_an_entrys_name_map_wins_for_its_files(site):
    entry = '[[recordings]]\nfile = "c.edf"\nchannels = { Pz = "Oz" }\n[channels]\nPz = "Cz"'
    (site / "site.toml").write_text(BOTH + entry)
    assert [one["channels"][2] for one in findings(site)["recordings"]] == ["Cz", "Cz", "Oz"]


@pytest.mark.parametrize("name", ["009", "c", "C.EDF", "009/c.edf", "009\\c", "*.edf"])
def test_a_withdrawn_recording_stays_out_however_it_is_named(site, name):
    (site / "site.toml").write_text(f"ignore = ['{name}']\n{BOTH}")
    assert list(findings(site)["windows"]) == ["007", "008"]


def test_what_fits_nothing_is_pointed_out(site):
    (site / "site.toml").write_text(
        f'ignore = ["010"]\n{BOTH}[markers]\nS1 = "rest"\nS9 = ""\n[channels]\n33 = "Oz"'
    )
    (site / "008/old_intervalMarker.csv").write_text("latency,type\n")
    found = findings(site)
    assert [text.split("'")[1] for text in found["warnings"]] == ["010", "S9", "33"]
    assert [one["file"] for one in found["skipped"]] == ["008/old_intervalMarker.csv"]


def test_a_partial_copy_does_not_displace_the_whole_recording(site):
    files.emotiv_edf(site / "009/a part.edf", files.eeg(5, 2560, 3)[:, :1664])
    assert "length" in findings(site)["problems"][0]["error"]
