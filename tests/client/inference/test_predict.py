import shutil
import tracemalloc
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import recordings as files
from client.eeg import preprocess, quality
from client.eeg.formats.read import read_raw
from client.inference import calibration
from client.inference.live.predictor import causal_predictions
from client.inference.outputs import Timeline
from client.learning.cohort_statistics import spread
from models.file import SavedModel, load_model, save_model
from models.registry import build_model
from models.weights import get_weights
from parties import ROOT, command


def test_a_recording_of_every_class_calibrates_itself(model, record, predict, tmp_path):
    table, said = predict(model, record(tmp_path / "a.fif", "rest", "task", marked=False))
    assert list(table)[:5] == ["onset", "label", "p_rest", "p_task", "usable"]
    assert table.onset.tolist() == list(range(39))
    assert table.label.drop(19).tolist() == ["rest"] * 19 + ["task"] * 19
    np.testing.assert_allclose(table.p_rest + table.p_task, 1, atol=1e-6)
    assert "self-training" in said and "assumes similar amounts of every class" in said


@pytest.mark.parametrize("only", ["rest", "task"])
def test_a_lone_class_is_not_split_in_two(model, record, predict, tmp_path, only):
    path = record(tmp_path / "a.fif", only, only, marked=False)
    table, said = predict(model, path)
    assert set(table.label) == {only}
    assert "taken as one class" in said
    assert predict(model, path, "--holds", "one-class")[0].equals(table)
    assert set(predict(model, path, "--holds", "every-class")[0].label) == {"rest", "task"}


def test_a_lone_class_that_the_cohort_cannot_align_is_flagged(
    model, record, predict, refused, tmp_path
):
    path = record(tmp_path / "a.fif", "rest", gain=8)
    assert "labels may mean nothing" in predict(model, path)[1]
    saved, bare = load_model(model), tmp_path / "bare.safetensors"
    save_model(replace(saved, origin={}), bare)
    assert "If there is only one, the labels mean nothing" in predict(bare, path)[1]
    assert "--calibration" in refused("predict", bare, path, "--holds", "one-class")


def test_another_recording_can_calibrate(model, record, predict, refused, site, tmp_path):
    earlier = record(tmp_path / "earlier.fif", "task", "rest", gain=8, seed=1)
    later = record(tmp_path / "later.fif", "task", gain=8, seed=2)
    table, said = predict(model, later, "--calibration", earlier)
    assert set(table.label) == {"task"} and "Calibrated on earlier.fif" in said
    part, _ = predict(model, later, "--calibration", earlier, "--start", 5, "--end", 9)
    assert part.onset.tolist() == [5, 6, 7]
    assert "self-training" not in predict(model, earlier, "--calibration", earlier, "--calibration-seconds", 20, "--holds", "one-class")[1]  # fmt: skip
    assert "8 people" in refused("predict", model, site, "--calibration", earlier)


def test_bad_signal_gets_no_prediction_and_mne_opens_the_annotations(
    model, record, predict, tmp_path
):
    def unplug(data):
        data[0, 5 * 128 : 8 * 128] = 0
        data[1, 30 * 128 + 3] = np.nan

    path = record(tmp_path / "a.fif", "rest", "task", edit=unplug)
    for name in ("marks.txt", "marks-annot.fif"):
        table, said = predict(model, path, "--annotations", tmp_path / name)
        marks = mne.read_annotations(tmp_path / name)
        assert list(marks.description) == "rest BAD_unusable rest task BAD_unusable task".split()
        assert (marks.onset[0], marks.onset[1], marks.duration.sum()) == (0, 4.5, 40)
    assert table.onset[~table.usable].tolist() == [4, 5, 6, 7, 29, 30]
    assert table[~table.usable][["label", "p_rest", "p_task"]].isna().all(axis=None)
    assert "6 unusable (flat: 4, missing samples: 2)" in said


def test_a_folder_is_taken_by_person_and_what_does_not_fit_is_named(
    model, record, predict, tmp_path
):
    folder = tmp_path / "eeg"
    record(folder / "s1_a.fif", "rest", gain=8)
    record(folder / "s1_b.fif", "task", gain=8, seed=1)
    record(folder / "=s2/x.fif", "rest", "task", sfreq=250, seconds=5)
    record(folder / "s3.fif", "rest", channels=["T7", "T8"])
    options = "--annotations", folder / "marks"
    table, said = predict(model, folder, *options)
    assert table.groupby("file").label.agg(set).to_dict() == {
        "s1_a.fif": {"rest"},
        "s1_b.fif": {"task"},
        "'=s2/x.fif": {"rest", "task"},
    }
    assert "Left out: s3.fif lacks F3" in said and "s1_a.fif, s1_b.fif are one person's" in said
    assert (folder / "marks/=s2/x.fif-annot.fif").is_file()
    shutil.copy(tmp_path / "out.csv", folder)
    assert predict(model, folder, *options)[1] == said
    assert predict(model, folder, "--group", "file")[0].subject.nunique() == 3


@pytest.mark.parametrize(
    ("how", "options", "reason"),
    [
        ({"channels": ["T7", "T8", "Pz"]}, [], "lacks F3, F4, O1, O2 of the model's channels"),
        ({"channels": ["1", "2"]}, [], "no channel with a scalp name"),
        ({"sfreq": 64}, [], "sampled at 64 Hz"),
        ({"seconds": 1}, [], "no window of 2 s fits"),
        ({"gain": 1e4}, [], "unit error"),
        ({"gain": 0}, [], r"F3 (flat)"),
        ({}, ["--start", 30], "no window of 2 s fits"),
        ({}, ["--start", 3, "--end", 2], "must come after"),
        ({}, ["--end", "nan"], "ordinary numbers"),
        ({}, ["--calibration-seconds", 1], "one window at least"),
        ({"marked": False}, ["--labelled"], "labelled with a class"),
        ({}, ["--causal", "--end", 5], "whole recordings"),
        ({}, ["--annotations", "x.csv"], ".fif or .txt"),
    ],
)
def test_what_does_not_fit_is_refused(model, record, refused, tmp_path, how, options, reason):
    assert reason in refused("predict", model, record(tmp_path / "a.fif", "rest", **how), *options)


def test_only_earlier_results_are_written_over(model, record, predict, tmp_path):
    path, plot = record(tmp_path / "a.fif", "rest", "task"), tmp_path / "a.png"
    export = files.emotiv_pro(tmp_path / "emotiv.csv", files.eeg(5, 256))
    before = export.read_bytes()
    assert "not an earlier" in command("site", "predict", model, path, "--out", export, status=2)
    assert export.read_bytes() == before
    predict(model, path, "--labelled", "--plot", plot)
    assert plot.read_bytes().startswith(b"\x89PNG")
    with pytest.raises(AssertionError, match="no window"):  # so it got past the plot that is there
        predict(model, path, "--plot", plot, "--start", 99)


def test_a_model_of_one_unplaced_channel_and_awkward_classes(model, predict, refused, tmp_path):
    spec = replace(load_model(model).spec, channels=("EEG",), classes=("=1+1", "ruhé, b"))
    signal = load_model(model).preprocessing | {"channels": ["EEG"], "reference": "none"}
    saved = SavedModel(spec=spec, weights=get_weights(build_model(spec)), preprocessing=signal)
    save_model(saved, lone := tmp_path / "lone.safetensors")
    path = files.edf(tmp_path / "a.edf", {"Ch1": files.eeg(1, 640)[0]})
    table, _ = predict(lone, path, "--annotations", tmp_path / "a-annot.fif")
    assert table.label.tolist() == ["'=1+1"] * 4 and "p_ruhé, b" in table
    assert "Use a .fif" in refused("predict", lone, path, "--annotations", tmp_path / "a.txt")
    np.savetxt(text := tmp_path / "Z001.txt", files.eeg(1, 640)[0], "%d")
    assert len(predict(lone, text, "--sfreq", 128)[0]) == 4
    two = files.edf(tmp_path / "b.edf", dict(zip(["Cz", "Pz"], files.eeg(2, 640), strict=True)))
    assert "reads one channel" in refused("predict", lone, two)


def test_a_model_of_the_first_release_predicts(record, predict, tmp_path):
    model = ROOT / "tests/formats/model-1.safetensors"
    assert predict(model, record(tmp_path / "a.fif", "rest", "task"))[0].usable.all()


def test_causal_is_what_live_gives(model, record, predict, tmp_path):
    path = record(tmp_path / "a.fif", "rest", "task", seconds=8)
    live = list(causal_predictions(load_model(model), read_raw(path), "a"))
    table, _ = predict(model, path, "--causal")
    assert table.onset.tolist() == pytest.approx([one.window.onset for one in live], abs=1e-6)
    usable = [one.probabilities for one in live if one.probabilities is not None]
    np.testing.assert_allclose(table[table.usable].filter(like="p_"), usable, atol=1e-6)


def test_memory_does_not_grow_with_the_windows(model, record, tmp_path, monkeypatch):
    """With every buffer made small, so that minutes stand for a day."""
    monkeypatch.setattr(calibration, "_MOST_WINDOWS", 64)
    for module in (preprocess, quality):
        monkeypatch.setattr(module, "CHUNK_VALUES", 20_000)
    peaks = []
    for seconds in (50, 250):
        path = record(tmp_path / f"{seconds}.fif", "rest", "task", seconds=seconds)
        tracemalloc.start()
        said = command("site", "predict", model, path, "--out", tmp_path / "out.csv")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert "64 windows from all over" in said
    assert (pd.read_csv(tmp_path / "out.csv").label[:249] == "rest").all()
    assert peaks[1] - peaks[0] < 0.5 * 400 * 5 * 256 * 4  # of what the further windows take


@given(st.integers(0, 5000), st.integers(1, 300))
def test_a_spread_is_ordered_bounded_and_reaches_the_end(count, most):
    places = spread(count, most)
    assert min(count, most) // 2 <= len(places) <= min(count, most)
    assert (np.diff(places) > 0).all() and (places < count).all()
    assert most < 64 or not count or places[-1] == count - 1


@given(st.lists(st.tuples(st.integers(1, 4), st.integers(-1, 1)), min_size=1, max_size=20))
def test_stretches_cover_the_windows_once(steps):
    gaps, labels = np.array(steps).T
    onsets = gaps.cumsum().astype(float)
    line = Timeline(file="", subject="", window=2, step=1, onsets=onsets, probabilities=None)
    runs = list(line.stretches(labels))
    assert sum(end - start for start, end, _ in runs) == 2 + np.minimum(gaps[1:], 2).sum()
    for onset, label in zip(onsets, labels, strict=True):
        assert [own for start, end, own in runs if start < onset + 1 < end] == [label]


def test_a_class_list_is_not_taken_for_one_person(model, record, predict, refused, tmp_path):
    for seed, name in enumerate(("anna", "ben", "cara")):
        record(tmp_path / f"days/Year7_{name}.fif", "rest", "task", seconds=5, seed=seed)
    assert "--group file" in refused("predict", model, tmp_path / "days")
    assert predict(model, tmp_path / "days", "--group", "file")[0].subject.nunique() == 3
    book = tmp_path / "a.xlsx"
    assert ".csv" in command("site", "predict", model, tmp_path / "days", "--out", book, status=2)
