from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from fedeeg import Data, InputError, evaluate
from notebooks import CHANNELS, EACH, SFREQ, arrays, data, epochs, loss, run
from sim.notebook.arguments import recognised, stated_by, study_of
from sim.notebook.data.copies import starts_of

X, Y, WHO = arrays()


def cohort(given, **tables):
    given = recognised(given)
    study, dataset = study_of(given, stated_by(tables, given, None, None, adapts=False), None)
    return study, dataset.load(study, study.simulation)


def assert_plain(given, rows=slice(None), said=None):
    """That it comes to the same windows as the plain arrays, less some."""
    study, found = cohort(given)
    assert study.signal.channels == CHANNELS
    np.testing.assert_allclose(found.windows.signals, X[rows], atol=1e-4)
    assert found.windows.labels.tolist() == Y[rows].tolist()
    assert found.windows.subjects.tolist() == WHO[rows].tolist()
    assert said is None or any(said in note for note in found.notes)


def without(*rows):
    return np.delete(np.arange(len(X)), rows)


@pytest.mark.parametrize(("key", "bad", "good"), [("Bad_Trial", "yes", "no"), ("exclude", "True", None), ("status", "bad", "good"), ("is_artefact", 1.0, 0.0)])  # fmt: skip
def test_metadata_calls_a_trial_bad_in_many_ways(key, bad, good):
    table = pd.DataFrame({"subject": WHO, key: [good, bad] + [good] * (len(X) - 2)})
    own = epochs()
    own["P0"].metadata = table[:EACH]
    assert_plain(own, without(1), said="marked as bad")
    assert_plain(Data.from_moabb(X, Y, table, channels=CHANNELS, sfreq=SFREQ), without(1), said="marked as bad")  # fmt: skip


def test_what_may_spoil_a_result_and_may_be_meant_is_warned_of():
    own = epochs()
    own["P0"].metadata = own["P1"].metadata = pd.DataFrame({"subject": 7, "artifact": ["blink"] * EACH})  # fmt: skip
    own["P2"].filter(8, None, method="iir", verbose="error")
    coded = replace(data(), labels=np.where(np.arange(len(X)) % 5, Y, -1))
    for source, said in [
        (own, ["LEAKAGE: by their metadata, P0, P1", "column artifact", "different bands"]),
        (coded, ["-1 was taken for a class"]),
        (replace(data(), subjects=range(len(X))), ["LEAKAGE: every window"]),
    ]:
        notes = " ".join(cohort(source)[1].notes)
        assert [words for words in said if words not in notes] == []
    assert not any("WARNING" in note for note in cohort(coded, classes=[-1, 0, 1])[1].notes)


def test_labels_and_a_stated_unit_must_make_sense():
    assert_plain(replace(data(), labels=list(torch.tensor(Y))))
    assert cohort(replace(data(), labels=list(torch.tensor(Y))))[0].classes == ["0", "1"]
    with pytest.raises(InputError, match="divide a score into a few"):
        cohort(replace(data(), labels=X[:, 0, 0]))
    with pytest.raises(InputError, match="The labels are 0, 1"):
        cohort(data(), classes=["left", "right"])
    with pytest.raises(InputError, match="With unit='V', the amplitude of P0"):
        cohort(data(unit="V"))


def test_volts_and_microvolts_are_told_apart_for_each_person():
    assert_plain(replace(data(), signals=X * np.where(WHO == "P1", 1e-6, 1)[:, None, None]), said="1 of 6 recordings")  # fmt: skip
    assert_plain(replace(data(), signals=X / 1000, unit="mV"))
    own = epochs()
    own["P2"].apply_function(lambda x: x * 1e6, verbose="error")
    assert_plain(own, said="too large")
    with pytest.raises(InputError, match="amplitude of P1 is implausible"):
        cohort(replace(data(), signals=X * np.where(WHO == "P1", 1e-3, 1)[:, None, None]))


@pytest.mark.parametrize(("scale", "unit"), [(0.025, None), (1e-4, "uV")])
def test_standardised_signals_are_neither_flat_nor_copies(scale, unit):
    frame = run(replace(data(), signals=X * scale, unit=unit))
    assert frame.attrs["warnings"] == [] and set(frame.windows) == {EACH}


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA, "", "nan"], ids=repr)
def test_a_missing_label_is_no_class(missing):
    assert_plain(replace(data(), labels=[missing, *Y[1:]]), without(0), "without a label")


def test_a_class_is_one_however_it_is_spelt():
    assert_plain(replace(data(), labels=[0.0, "1", *Y[2:]]))
    assert_plain(replace(data(), labels=["Left ", b"right", *np.array(["left", "right"])[Y[2:]]]))
    study, found = cohort(replace(data(), labels=Y * 1.0), classes=(1, 0))
    assert study.classes == ["1", "0"] and (found.windows.labels == 1 - Y).all()


def test_a_stray_label_is_pointed_out():
    assert (
        "only one subject has the class -1"
        in cohort(replace(data(), labels=[-1, *Y[1:]]))[1].notes[1]
    )


def test_other_containers_are_read_by_place():
    backwards = pd.Series(WHO, index=range(len(Y), 0, -1), dtype="category")
    signals = torch.tensor(X, requires_grad=True)
    assert_plain(Data(signals, torch.tensor(Y)[:, None], backwards, np.array(CHANNELS), np.int64(64)))  # fmt: skip


def test_channels_go_by_their_names_and_only_eeg_is_used():
    own = epochs()
    own["P3"].reorder_channels(CHANNELS[::-1])
    own["P4"].rename_channels(lambda name: f"EEG {name.upper()}-Ref")
    assert_plain(own)
    assert own["P4"].ch_names[0] == "EEG F3-Ref"
    telling = np.concatenate([X, Y[:, None, None] * X[:, :2]], axis=1)
    assert_plain(Data(telling, Y, WHO, [*CHANNELS, "VEOG", "STI 014"], SFREQ), said="VEOG, STI 014")
    _, found = cohort(data(), signal={"channels": ["pz", "F3"]})
    np.testing.assert_allclose(found.windows.signals, X[:, [7, 0]], atol=1e-4)
    own["P5"].drop_channels("Cz")
    study, found = cohort(own)
    assert "Cz" not in study.signal.channels and "lack were left out: Cz" in found.notes[0]
    assert cohort(data(6, ["a", "b", "trigger"]))[0].signal.channels == ["a", "b"]


def test_a_bad_or_dead_channel_is_interpolated_as_at_a_site():
    own, dead, missing = epochs(), X.copy(), X.copy()
    own["P1"].apply_function(lambda x: 5 * x, picks="Cz", verbose="error").info["bads"] = ["Cz"]
    dead[WHO == "P1", 3], missing[WHO == "P1", 3] = 0, np.nan
    found = [cohort(g)[1] for g in (own, *(replace(data(), signals=s) for s in (dead, missing)))]
    for one in found:
        np.testing.assert_allclose(one.windows.signals, found[0].windows.signals, atol=1e-4)
        assert "P1: Interpolated" in one.warnings[0]
    assert found[0].windows.signals[WHO == "P1", 3].std() > 1
    with pytest.raises(InputError, match=r"P1 lacks Cz \(marked bad\).*name sound channels"):
        cohort(data(6, ["C3", "Cz", "C4"], bads={"P1": ["Cz"]}))
    dead[:, 3] = 0  # as the reference is
    assert "Cz" not in cohort(replace(data(), signals=dead))[0].signal.channels


def test_faulty_windows_are_dropped_and_their_neighbours_kept():
    signals = X[..., :50].copy()  # no whole number of the blocks in which faults are sought
    signals[3, 1, 49], signals[5, 2, :40], signals[8] = (
        np.inf,
        0,
        (100 * signals[8]).clip(-200, 200),
    )
    _, found = cohort(replace(data(), signals=signals))
    np.testing.assert_allclose(found.windows.signals, signals[without(3, 5, 8)], atol=1e-4)
    assert {why for own in found.losses for why in own.dropped} == {"missing samples", "flat", "clipped"}  # fmt: skip


def test_what_mne_marks_as_bad_is_left_out():
    own = epochs()
    own["P0"].drop(range(EACH), verbose="error")
    own["P1"].set_annotations(mne.Annotations(2.2, 0.1, "bad blink"), verbose="error")
    own["P2"].metadata = pd.DataFrame({"Bad": np.arange(EACH) == 0})
    rows = without(*range(EACH), EACH + 2, 2 * EACH)
    assert_plain(own, rows, "no epoch left were left out: 1")
    sites = {"A": ["P0", "P1", "P2"], "B": ["P3", "P4", "P5"]}
    assert run(own, sites=sites).attrs["results"]["sites"] == sites | {"A": ["P1", "P2"]}


def test_epochs_get_one_rate_and_keep_their_sessions_apart():
    own = epochs()
    own["P0"] = [own["P0"][:6], own["P0"][6:].resample(2 * SFREQ, verbose="error")]
    study, found = cohort(own)
    assert study.signal.sfreq == SFREQ and {"P0/1", "P0/2", "P1"} < set(found.windows.recordings)
    assert np.corrcoef(found.windows.signals[6:12].ravel(), X[6:12].ravel())[0, 1] > 0.99
    own["P1"].crop(0, 0.5, verbose="error")
    with pytest.raises(InputError, match="Crop them alike"):
        cohort(own)


def test_a_copied_person_is_refused_however_the_copy_was_changed():
    signals = X.copy()
    signals[WHO == "P4"] = (2 * X[WHO == "P1"][::-1] + 30).round(1)
    with pytest.raises(InputError, match="P1 and P4 have the same recording"):
        cohort(replace(data(), signals=signals))


def test_repeated_windows_count_once_and_shared_ones_are_shown_as_leakage(tmp_path):
    signals = X.copy()
    signals[2], signals[4] = X[0], X[5]
    assert_plain(replace(data(), signals=signals), without(2, 4, 5), "two labels")
    signals[EACH + 7] = X[7]
    with pytest.warns(UserWarning, match="LEAKAGE: P0 and P1") as caught:
        frame = run(replace(data(), signals=signals), out=tmp_path)
    assert caught[0].filename.endswith("notebooks.py") and "LEAKAGE" in frame._repr_html_()
    assert '<p class="warning">LEAKAGE' in (tmp_path / "report.html").read_text("utf-8")


@given(st.integers(1, 28), st.integers(0, 99))
def test_sliding_windows_are_known_by_their_samples(step, seed):
    signal = np.random.default_rng(seed).normal(0, 10, (3, 32 + 4 * step)).astype(np.float32)
    windows = sliding_window_view(signal, 32, axis=1)[:, ::step].swapaxes(0, 1)
    centred = windows - windows.mean(axis=2, keepdims=True)
    assert starts_of(centred).tolist() == [step * n for n in range(5)]
    assert starts_of(X[:3]).tolist() == [0, SFREQ, 2 * SFREQ]


def test_windows_are_put_in_order_of_time():
    starts = np.tile(SFREQ * np.arange(EACH)[::-1], 6)
    found = cohort(replace(data(), starts=starts))[1].windows
    assert found.starts[:EACH:2].tolist() == sorted(starts[:EACH:2])
    np.testing.assert_allclose(found.signals[0], X[EACH - 2], atol=1e-4)


def test_moabbs_arrays_and_epochs_are_the_same_study():
    metadata = pd.DataFrame({"subject": np.arange(len(Y)) // EACH + 1, "session": "0train", "run": np.arange(len(Y)) // 6 % 2})  # fmt: skip
    together = mne.concatenate_epochs(list(epochs().values()), verbose="error")
    labels = np.array(["left_hand", "right_hand"])[Y]
    bare = Data.from_moabb(X, labels, metadata, channels=CHANNELS, sfreq=SFREQ)
    sites = metadata.subject % 2
    assert loss(run(bare, sites=sites)) == pytest.approx(loss(run((together, labels, metadata), sites=sites)), abs=1e-6)  # fmt: skip
    assert cohort(bare)[1].windows.recordings[6] == "1/0train/1"


@pytest.mark.parametrize(
    "sites",
    [{"A": np.array([0, 1, 2]), "B": (3, 4, 5)}, dict(enumerate("AAABBB")), np.repeat(["A", "B"], 3 * EACH), pd.Series(list("BBBAAA"), index=range(5, -1, -1))],
    ids=["by site", "by subject", "by window", "series"],
)  # fmt: skip
def test_people_are_at_the_sites_that_the_user_says(sites):
    numbered = replace(data(), subjects=np.arange(len(Y)) // EACH)
    frame = run(numbered, sites=sites, simulation={"protocol": "leave-site-out", "folds": None})
    assert "".join(frame.site) == "AAABBB"


def raw_of(seed, scale=1e-6):
    signal = np.random.default_rng(seed).normal(0, 10 * scale, (len(CHANNELS), 128 * 20))
    raw = mne.io.RawArray(signal, mne.create_info(CHANNELS, 128, "eeg"), first_samp=300, verbose="error")  # fmt: skip
    marks = mne.Annotations(
        [0, 6, 8, 10.2], [0, 0, 10, 0.5], ["rest", "pause", "task", "BAD_blink"]
    )
    return raw.set_annotations(marks)


def test_recordings_give_what_their_files_would_in_a_sites_folder(tmp_path):
    raws = {f"P{n}": raw_of(n) for n in range(4)}
    raws["P1"].info["bads"] = ["Cz"]
    raws["P2"].reorder_channels(CHANNELS[::-1]).resample(256, verbose="error")
    for name, raw in raws.items():
        (tmp_path / name).mkdir()
        raw.save(tmp_path / name / "raw.fif", fmt="double", verbose="error")
    (tmp_path / "site.toml").write_text(
        'markers = {rest = "rest", task = "task", pause = ""}\n[[recordings]]\nfile = "*/raw.fif"\nsubject = "{folder}"'
    )
    raws["P3"] = [raw_of(3, scale=1)]
    raws["P3"][0].annotations.rename({"BAD_blink": "bad blink", "task": "Task"})
    ours, theirs = (run(one, classes=["rest", "task"]) for one in (raws, tmp_path))
    assert ours.windows.tolist() == theirs.windows.tolist() == [12, 12]
    assert loss(ours) == pytest.approx(loss(theirs), abs=1e-6)


def changed(**fields):
    return lambda: evaluate(replace(data(), **fields))


def called(**arguments):
    return lambda: evaluate(data(), **arguments)


SLIPS = [
    (changed(signals=X.swapaxes(1, 2)), "swapaxes"),
    (changed(signals=X[0]), "windows, channels, samples"),
    (changed(signals=[X[0], X[1, :, :9]]), "one size"),
    (changed(signals=X * 1j), "real numbers"),
    (changed(signals=0 * X), "Every channel is flat"),
    (changed(labels=np.eye(2)[Y]), "argmax"),
    (changed(labels=None), "a label and a subject"),
    (changed(labels=0 * Y), "the labels hold 1"),
    (changed(labels=np.repeat(["control", "epilepsy", "epilepsie"], 2 * EACH)), "spelt two ways"),
    (changed(subjects=[None, *WHO[1:]]), "Window 0 has no subject"),
    (changed(subjects=["p0", *WHO[1:]]), "may be one person"),
    (changed(subjects=["A"] * len(Y)), "several subjects"),
    (changed(channels="F3 F4"), "a list"),
    (changed(channels=["T3", "T7", *CHANNELS[2:]]), "'T3' and 'T7'"),
    (changed(sfreq="64"), "sampling rate"),
    (changed(starts=np.arange(len(Y)) / 2), "whole samples"),
    (changed(unit="tesla"), "unit is"),
    (changed(bads={"P0": ["Czz"]}), "Did you mean 'Cz'"),
    (called(rounds=3), "belongs under"),
    (called(federation=3), "must be a table"),
    (called(classes=["left", "1"]), "No usable window has the class left"),
    (called(signal={"band": (8, 30)}), "leave out signal.band"),
    (called(sites=9), "Use simulation.sites 6"),
    (called(sites={"A": ["P0"]}), "leaves out P1"),
    (called(sites=np.arange(len(Y)) % 2), "P0 at 0 and at 1"),
    (called(device="gpu"), "device is auto"),
    (called(out=True), "path of a folder"),
    (called(out=__file__), "is a file"),
    (lambda: evaluate(X), "For arrays, use Data"),
    (lambda: evaluate(raw_of(0)), "dict from each subject"),
    (lambda: evaluate({"P0": X}), "P0 has a ndarray"),
    (lambda: evaluate(epochs()["P0"]), "whose they are"),
    (lambda: evaluate((X, Y, pd.DataFrame({"subject": WHO}))), "return_epochs=True"),
    (lambda: Data.from_epochs({}), "no epochs"),
    (lambda: Data.from_epochs(list(epochs().values())), "not a list"),
    (lambda: Data.from_epochs({"P0": raw_of(0)}), "has a RawArray"),
    (lambda: evaluate({"P0": raw_of(0).set_annotations(None)}), "no annotations"),
    (lambda: evaluate({"P0": raw_of(0, 1e-9)}), "MNE holds volts"),
    (lambda: evaluate({"P0": raw_of(0), "P1": raw_of(0)}), "P1 is the same recording as P0.*leak"),
    (lambda: evaluate({"P0": raw_of(0), "P1": raw_of(1)}, classes=["rest", "task"], signal={"window": 8}), "shorter than a window|lasts a window of 8 s"),
]  # fmt: skip


@pytest.mark.parametrize(("slip", "words"), SLIPS, ids=[row[1] for row in SLIPS])
def test_a_slip_is_explained(slip, words):
    with pytest.raises(InputError, match=words):
        slip()
