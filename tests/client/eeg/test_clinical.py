"""Hospitals' conventions and formats: names, bipolar montages, patients in markers, matrices."""

import json
import pickle

import numpy as np
import pytest
from scipy.io import savemat

import clinical
import recordings as files
from client.dataset.draft import write_draft
from client.dataset.inspection.inspect import inspect_path
from client.eeg.channels import electrodes
from client.eeg.formats.source import NotARecording
from client.eeg.quality import survey
from clinical import NAMES, SIGNAL, N, bent_edf, stamps
from fedeeg.errors import InputError
from recordings import PERSON, breaks, events, read, scalp

LEFT = "Fp1-F7 F7-T3 T3-T5 T5-O1 Fp1-F3 F3-C3 C3-P3 P3-O1".split()
RIGHT = "Fp2-F8 F8-T4 T4-T6 T6-O2 Fp2-F4 F4-C4 C4-P4 P4-O2".split()
LEADS = sorted(
    {lead for pair in [*LEFT, *RIGHT, "Fz-Cz", "A1-A2", "Pz-T1"] for lead in pair.split("-")}
)
TRUTH = dict(zip(LEADS, files.eeg(len(LEADS), N), strict=True))


@pytest.mark.parametrize(
    "form",
    ["POL {}", "EEG {}-CLE", "{}-CS2", "{}-Nose", "EEG {}-Ref", "{}M2", "{} (Ref)", "{} A1", "{}/A2", "{} [microV]"],
)  # fmt: skip
def test_clinical_names(form):
    assert electrodes([form.format(name) for name in ("F9", "FZ", "T3")]) == ["F9", "Fz", "T7"]


def test_other_inputs_are_no_electrodes():
    assert not any(
        electrodes(["POL E", "POL $A1", "POL DC03", "POL T1", "Fp1_imp", "F3_imp", "F4_imp"])
    )


def bipolar(path, pairs, flat=()):
    rows = [
        (TRUTH[pair.split("-")[0]] - TRUTH[pair.split("-")[1]]) * (pair not in flat)
        for pair in pairs
    ]
    return bent_edf(path, [*zip(pairs, rows, strict=True), ("ECG", SIGNAL[0])])


@pytest.mark.parametrize(
    ("pairs", "flat", "count"),
    [
        (LEFT[:4], (), 5),
        ([*LEFT, *RIGHT, "A1-T3", "T3-C3", "C3-Cz", "Cz-C4", "C4-T4", "T4-A2"], (), 17),
        ([*LEFT, *RIGHT, "T3-T1", "T1-T4", "Fz-Cz", "Cz-Pz", "T4-T6"], (), 16),
        (LEFT, ("F7-T3",), 8),
    ],
)
@pytest.mark.parametrize("mapped", [False, True])
def test_connected_chains_are_rebuilt_up_to_their_reference(tmp_path, pairs, flat, count, mapped):
    names = {pair: pair.split("-")[0] for pair in pairs if mapped and pair[:2] not in ("A1", "T1")}
    raw, warnings = read(bipolar(tmp_path / "a.edf", pairs, flat), channels=names)
    truth = dict(zip(electrodes(LEADS), TRUTH.values(), strict=True))
    expected = np.array([truth[name] for name in scalp(raw)])
    assert len(expected) == count and "bipolar" in warnings[0]
    np.testing.assert_allclose(raw.get_data("eeg") * 1e6, expected - expected.mean(0), atol=1e-6)
    np.testing.assert_allclose(raw.get_data("ecg")[0] * 1e6, SIGNAL[0])


@pytest.mark.parametrize("names", [{}, {pair: pair.split("-")[0] for pair in LEFT}])
def test_chains_that_do_not_connect_are_refused_whatever_they_are_called(tmp_path, names):
    with pytest.raises(InputError, match="bipolar montage whose chains do not connect"):
        read(bipolar(tmp_path / "a.edf", [*LEFT, *RIGHT, "Fz-Cz", "Cz-Pz"]), channels=names)


@pytest.mark.parametrize("dash", [" - ", "_", "/", " ", ""])
def test_pairs_are_known_however_they_are_joined(tmp_path, dash):
    names = [pair.replace("-", dash) for pair in LEFT[:4]]
    raw, _ = read(bent_edf(tmp_path / "a.edf", zip(names, SIGNAL, strict=True)))
    assert scalp(raw) == ["Fp1", "F7", "T7", "P7", "O1"]


def test_lone_pairs_stand_for_electrodes_only_when_named_and_with_a_warning(tmp_path):
    path = bipolar(tmp_path / "a.edf", ["Fz-Cz", "Pz-O1"])
    with pytest.raises(InputError, match="bipolar"):
        read(path)
    raw, [warning] = read(path, channels={"Fz-Cz": "Fz", "Pz-O1": "Pz"})
    assert scalp(raw) == ["Fz", "Pz"] and "bipolar" in warning


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("Segment: REC START Othername", "Segment: REC START"),
        ("MÜLLER, Ana eyes closed", "[hidden] eyes closed"), ("anamueller awake", "[hidden] awake"),
        ("Montage:Mueller_2", "Montage:[hidden]_2"), ("start H-7741", "start [hidden]"),
        ("born 02-MAY-1951", "born [hidden]"), ("for EEG-20/881", "for [hidden]"),
        ("Patient: Othername", "Patient: [hidden]"), ("HV; MRN 0012345; good", "HV; MRN [hidden]; good"),
        ("PAT Othername EEG", "PAT [hidden]"),
        ("Patient ID=AB123", "Patient ID=[hidden]"), ("Mrs Othername moves", "Mrs [hidden]"),
        *[(text, text) for text in ("patient moves", "Pat not asleep", "banana", "event_id=12345", "7741", "may", "300 ms after")],
    ],
)  # fmt: skip
def test_names_and_ids_are_taken_out_of_markers(tmp_path, text, shown):
    header = {
        "patient": "H-7741 F 02-MAY-1951 Mueller_Ana",
        "recording": "Startdate X EEG-20/881 X X",
    }
    lists = [stamps(r1=b"+1\x14" + text.encode() + b"\x14")]
    assert events(read(bent_edf(tmp_path / "a.edf", lists=lists, **header))[0]) == [(128, 0, shown)]


def test_a_hidden_name_reaches_no_output_and_its_markers_still_label(tmp_path):
    notes = (
        b"+0\x14REC START Secretname\x14\0+1\x14Name: Firstsecret\x14\0+4\x14Name: Latersecret\x14"
    )
    bent_edf(tmp_path / "a.edf", lists=[stamps(r0=notes, r5=b"+5\x14Secretname moves\x14")])
    write_draft(tmp_path)
    draft = (tmp_path / "site.toml").read_text()
    (tmp_path / "site.toml").write_text(
        '[markers]\n"Name: Firstsecret" = "a"\n"Name: [hidden] (2)" = "b"\n'
        '[[recordings]]\nfile = "a.edf"\nsubject = "1"'
    )
    findings = inspect_path(tmp_path, page=tmp_path / "page.html")
    assert (findings["windows"], findings["warnings"]) == ({"1": {"a": 2, "b": 3}}, [])
    assert (
        "secret"
        not in (draft + json.dumps(findings) + (tmp_path / "page.html").read_text()).lower()
    )


@pytest.mark.parametrize(
    ("name", "write", "markers", "gaps"),
    [
        ("a.EEG", clinical.nihon_kohden, ["7 [hidden]"], [512]),
        ("a.lay", clinical.persyst, ["7 [hidden]"], [512]),
        ("a.data", clinical.nicolet, [], []),
        ("a.gdf", clinical.gdf, ["7"], []),
        ("a.cnt", clinical.neuroscan, ["7"], []),
    ],
)
def test_the_clinical_formats_of_mne(tmp_path, capsys, name, write, markers, gaps):
    raw, warnings = read(write(tmp_path / name))
    assert (scalp(raw), raw.info["sfreq"], breaks(raw), warnings) == (NAMES, 128, gaps, [])
    assert events(raw) == [(256, 0, label) for label in markers]
    np.testing.assert_allclose(raw.get_data("eeg", 100, 900) * 1e6, SIGNAL[:, 100:900], atol=0.1)
    assert PERSON.encode() not in pickle.dumps((raw.info, raw.annotations))
    findings = inspect_path(tmp_path)
    assert ([r["file"] for r in findings["recordings"]], findings["skipped"]) == ([name], [])
    assert not capsys.readouterr().out
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:60])
    with pytest.raises(InputError, match=name):
        survey(read(tmp_path / name)[0])


def mat(path, variables):
    savemat(
        path, {k: np.array(v, object) if isinstance(v, list) else v for k, v in variables.items()}
    )
    return path


NUMBERED = {"channels": {str(n): name for n, name in enumerate(NAMES, 1)}, "sfreq": 128}
PLACES = np.array([(name,) for name in NAMES], dtype=[("labels", object)])


@pytest.mark.parametrize(
    ("write", "variables", "hints"),
    [
        (mat, {"data": SIGNAL, "fs": 128, "channels": NAMES, "times": np.arange(N)}, {}),
        (mat, {"v7p": SIGNAL.T / 1000, "SamplingRate": 128, "ch_names": np.array(NAMES), "unit": "mV"}, {}),
        (mat, {"EEG": {"data": SIGNAL, "srate": 128.0, "chanlocs": PLACES}}, {}),
        (mat, {"open": SIGNAL.T, "shut": SIGNAL.T + 1}, NUMBERED | {"variable": "open"}),
        (clinical.mat73, {"x": SIGNAL.T, "Fs": 128, "labels": NAMES}, {}),
        (clinical.mat73, {"x": SIGNAL}, NUMBERED),
    ],
)  # fmt: skip
def test_matlab_files(tmp_path, write, variables, hints):
    raw, warnings = read(write(tmp_path / "a.mat", variables), **hints)
    assert (scalp(raw), raw.info["sfreq"], warnings) == (NAMES, 128, [])
    np.testing.assert_allclose(raw.get_data("eeg") * 1e6, SIGNAL)


@pytest.mark.parametrize(
    "matrix", [SIGNAL, SIGNAL.T.astype(">i2"), np.asfortranarray(SIGNAL)[None]]
)
def test_numpy_files_in_either_orientation(tmp_path, matrix):
    np.save(tmp_path / "a.npy", matrix)
    raw, warnings = read(tmp_path / "a.npy", **NUMBERED)
    assert (scalp(raw), warnings) == (NAMES, [])
    np.testing.assert_allclose(raw.get_data([2, 0], 5, 99) * 1e6, SIGNAL[[2, 0], 5:99])


def test_a_matrix_that_leaves_doubt_is_not_guessed_at(tmp_path):
    for array, hints, error, words in [
        (SIGNAL, {"sfreq": 128}, NotARecording, "channels' names"),
        (SIGNAL, {"channels": NUMBERED["channels"]}, NotARecording, "no sampling rate"),
        (SIGNAL[:3], NUMBERED, InputError, "has 3 channels"),
        (SIGNAL.reshape(4, 8, 128), NUMBERED, NotARecording, "each trial"),
        (np.array([{"a": 1}] * 99), NUMBERED, NotARecording, "Python objects"),
    ]:
        np.save(tmp_path / "a.npy", array)
        with pytest.raises(error, match=words):
            read(tmp_path / "a.npy", **hints)
    with pytest.raises(NotARecording, match="several matrices: open, shut"):
        read(mat(tmp_path / "a.mat", {"open": SIGNAL, "shut": SIGNAL[:, :200]}), **NUMBERED)


def test_a_matlab_files_markers_are_read_or_reported(tmp_path):
    marks = {"trigger": files.spikes(N, {256: 7}), "events": np.array([[1, 2], [3, 4]])}
    raw, [warning] = read(mat(tmp_path / "a.mat", {"data": SIGNAL, **marks}), **NUMBERED)
    assert events(raw) == [(256, 0, "7")] and "events may hold markers" in warning


def test_eeglabs_numeric_events_and_boundaries(tmp_path):
    found = np.array(
        [(1.0, 129, 0), (-99.0, 513.5, 0), (2.0, 641, 0)],
        [(k, object) for k in ("type", "latency", "duration")],
    )
    sizes = {"nbchan": 4, "pnts": N, "trials": 1, "srate": 128.0, "xmin": 0}
    savemat(
        tmp_path / "a.set", {"EEG": {"data": SIGNAL, "chanlocs": PLACES, "event": found, **sizes}}
    )
    (tmp_path / "site.toml").write_text(
        '[markers]\n1 = "a"\n"2.0" = "b"\n[[recordings]]\nfile = "*"\nsubject = "1"'
    )
    [recording] = inspect_path(tmp_path)["recordings"]
    assert [event["label"] for event in recording["events"]] == ["1", "2"]
    assert (recording["gaps"], recording["windows"]) == ([513 / 128], {"a": 2, "b": 2})


def test_brainvision_with_commas_and_without_a_resolution(tmp_path):
    markers = [("Comment", f"shut, 2, {PERSON} drowsy", 256, 1)]
    path = files.brainvision(tmp_path / "a.vhdr", SIGNAL, NAMES, markers=markers)
    header = path.read_bytes().replace(b"O2,,0.5", b"O2,,0").replace(b".5", b",5")
    path.write_bytes(header.replace(b"\xb5V", b"microV"))
    raw, warnings = read(path)
    np.testing.assert_allclose(raw.get_data() * 1e6, SIGNAL)
    assert (raw.info["sfreq"], events(raw)) == (128, [(256, 0, "Comment/shut, 2, [hidden] drowsy")])
    assert len(warnings) == 3


def test_a_bids_table_names_channels_in_its_own_spelling(tmp_path):
    rows = "o1\tEEG\tbad\nT7\tEEG\tBad\nFP1\tEOG\tgood\nOz\tEEG\tbad\n"
    (tmp_path / "sub-1_channels.tsv").write_text("name\ttype\tstatus\n" + rows)
    names = ["EEG Fp1", "EEG T3-REF", "EEG O1", "EEG O2"]
    raw, [warning] = read(bent_edf(tmp_path / "sub-1_eeg.edf", zip(names, SIGNAL, strict=True)))
    assert (scalp(raw), survey(raw).live, "Oz" in warning) == (["T7", "O1", "O2"], ["O2"], True)


def test_init_asks_for_what_a_matrix_lacks_and_a_stray_one_blocks_nothing(tmp_path):
    np.save(tmp_path / "P1.npy", SIGNAL.T)
    np.save(tmp_path / "scores.npy", np.eye(3))
    findings = inspect_path(tmp_path)
    assert (len(findings["skipped"]), findings["problems"]) == (2, [])
    draft = write_draft(tmp_path)[0].read_text()
    assert "scores.npy" not in draft.partition("[markers]")[2]
    filled = draft.replace('# channels = ["Fp1", "Fp2"]', f"channels = {json.dumps(NAMES)}")
    (tmp_path / "site.toml").write_text(filled.replace("# sfreq", "sfreq"))
    [recording] = inspect_path(tmp_path)["recordings"]
    assert (recording["channels"], recording["n_samples"]) == (NAMES, N)


def test_the_name_in_a_title_row_is_hidden_in_its_markers(tmp_path):
    marker = files.spikes(N, {256: f"{PERSON} blinks"}, "")
    path = files.emotiv_pro(tmp_path / "a.csv", files.eeg(5, N), Event=marker)
    assert events(read(path)[0]) == [(256, 0, "[hidden] blinks")]
