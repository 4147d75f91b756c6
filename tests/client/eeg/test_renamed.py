"""Recordings whose companion files a browser, a file manager or an editor renamed."""

import shutil

import pytest

import recordings as files
from client.dataset.discovery import sort_files, walk
from client.eeg.formats.copies import original_name, without_ending
from fedeeg.errors import InputError
from recordings import INSIGHT, events, read

MARKS = [" (1)", "(2)", " - Copy", " - Copy (2)", " copy", " copy 2", " (copy)", " - Kopie"]


def markers(path, label="rest"):
    path.write_text(f"latency,duration,type,marker_value\n1,2,{label},1\n")


def recording(path, seed=0):
    return files.emotiv_pro(path, files.eeg(5, 512, seed))


@pytest.mark.parametrize("mark", MARKS)
def test_a_name_loses_the_mark_of_a_copy(mark):
    names = [f"a.md{mark}.csv", f"a{mark}.md.csv", f"a.md{mark}.csv.txt", f"a.md.csv{mark}.csv"]
    assert set(map(original_name, names)) == {"a.md.csv"}


def test_other_names_stay():
    names = ["sub-1_task-copy_eeg.edf", "copy.edf", "a (rest).csv", "a-1.csv", "a (2024).csv.gz"]
    assert list(map(original_name, names)) == names
    assert {without_ending(f"d.1/a.b{e}") for e in (".csv", ".CSV.GZ", ".csv.txt")} == {"d.1/a.b"}


@pytest.mark.parametrize(
    ("own", "other"),
    [
        *((".csv", f"{mark}.csv") for mark in MARKS),
        (" (1).csv", ".csv"),
        (" (1).csv", " (2).csv"),
        (".csv.txt", ".csv"),
        (".csv", ".csv.txt"),
        (".csv.csv", " (1).csv.csv"),
    ],
)
def test_a_renamed_marker_file_is_found(tmp_path, own, other):
    markers(tmp_path / f"a_intervalMarker{other}")
    assert events(read(recording(tmp_path / f"a{own}"))[0]) == [(128, 256, "rest")]
    assert sort_files(walk(tmp_path)) == ([f"a{own}"], [])


def test_copies_that_are_different_recordings_keep_their_own_markers(tmp_path):
    paths = [recording(tmp_path / f"a{mark}.csv", n) for n, mark in enumerate(["", " (1)", " (2)"])]
    markers(tmp_path / "a_intervalMarker.csv", "rest")
    markers(tmp_path / "a_intervalMarker (1).csv", "task")
    found = [read(path) for path in paths]
    assert [[label for *_, label in events(raw)] for raw, _ in found] == [["rest"], ["task"], []]
    assert [len(warnings) for _, warnings in found] == [0, 0, 1]
    shutil.copy(paths[0], paths[2])  # the same download twice
    assert events(read(paths[2])[0]) == [(128, 256, "rest")]


def test_a_choice_among_copies_is_never_silent(tmp_path):
    path = recording(tmp_path / "a.csv")
    for mark in (" (1)", " (2)"):
        markers(tmp_path / f"a_intervalMarker{mark}.csv")
    assert len(events(read(path)[0])) == 1
    markers(tmp_path / "a_intervalMarker (2).csv", "task")
    with pytest.raises(InputError, match=r"\(1\).csv, .*\(2\).csv .* they differ"):
        read(path)
    markers(tmp_path / "a_intervalMarker.csv")
    assert "and not a_intervalMarker (2).csv" in read(path)[1][0]


def test_a_marker_file_that_fits_two_recordings_is_refused(tmp_path):
    recording(tmp_path / "a (1).csv", 1)
    markers(tmp_path / "a_intervalMarker (2).csv")
    with pytest.raises(InputError, match="could belong to"):
        read(recording(tmp_path / "a.csv"))


@pytest.mark.parametrize(
    ("own", "table"),
    [
        ("", "sub-1/sub-1_task-x_events (1).tsv"),
        (" (1)", "sub-1/sub-1_task-x_events.tsv.txt"),
        (" copy", "task-x_events - Copy.tsv"),
    ],
)
def test_a_renamed_bids_sidecar_is_found(tmp_path, own, table):
    (tmp_path / "sub-1").mkdir()
    path = files.emotiv_edf(tmp_path / f"sub-1/sub-1_task-x_eeg{own}.edf", files.eeg(5, 512))
    (tmp_path / table).write_text("onset\tduration\ttrial_type\n1\t2\trest\n")
    assert events(read(path)[0]) == [(128, 256, "rest")]
    assert len(sort_files(walk(tmp_path))[0]) == 1


@pytest.mark.parametrize("new", ["a (1).eeg", "a - Copy.vmrk", "a.vmrk.txt", "a (1).vhdr"])
def test_a_renamed_part_of_a_triplet_is_found(tmp_path, new):
    files.brainvision(tmp_path / "a.vhdr", files.eeg(5, 512), INSIGHT, markers=[("S", "1", 128, 1)])
    (tmp_path / original_name(new)).rename(tmp_path / new)
    [header], others = sort_files(walk(tmp_path))
    assert (len(events(read(tmp_path / header)[0])), others) == (1, [])
