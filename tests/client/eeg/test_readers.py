"""What every reader must do."""

import gzip
import json
import pickle
from contextlib import suppress

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import recordings as files
from client.eeg.channels import electrode, electrodes
from client.eeg.quality import survey
from fedeeg.errors import InputError
from recordings import INSIGHT, PERSON, SERIAL, breaks, events, read, scalp, spikes

N = 768
DATA = files.eeg(5, N)
EEG = dict(zip(INSIGHT, DATA, strict=True))
TIMES, COUNTER, MARKER = np.arange(N) / 128, np.arange(N) % 128, spikes(N, {256: 7})
INDEXED = {"MarkerIndex": spikes(N, {256: 1}), "MarkerValueInt": MARKER}
WITH_EOG = np.vstack([DATA, DATA[:1]]), [*INSIGHT, "VEOG"]


def testbench(path):
    columns = {
        "COUNTER": np.arange(N) % 129,
        "INTERPOLATED": 0,
        **EEG,
        "GYROX": 2048,
        "MARKER": MARKER,
    }
    title = (
        f"title:a, sampling:128, subject:{PERSON}, labels:{' '.join(columns)}, chan:9, units:emotiv"
    )
    return files.table(path, columns, title)


testbench.__test__ = False


def stream_dump(path):
    marker = "[{'applicationId': 'app', 'label': '7', 'value': 1}]"
    rows = [
        f"{files.EPOCH + t:.4f}, {c}, 0, {', '.join(map(str, x))}, {marker if m else []}"
        for t, c, x, m in zip(np.arange(N) / 126.9, COUNTER, DATA.T, MARKER, strict=True)
    ]
    path.write_text(
        "\n".join([f"Timestamp, COUNTER, INTERPOLATED, {', '.join(INSIGHT)}, MARKERS", *rows])
    )
    return path


def gzipped(path):
    plain = files.table(path.with_name("plain"), {"time": TIMES, **EEG, "Marker0": MARKER})
    path.write_bytes(gzip.compress(plain.read_bytes()))
    plain.unlink()
    return path


def brainvision(**options):
    return lambda p: files.brainvision(p, *WITH_EOG, markers=[("Stimulus", "7", 256, 1)], **options)


WRITERS = {
    "pro.csv": lambda p: files.emotiv_pro(p, DATA, **INDEXED),
    "testbench.CSV": testbench,
    "stream.csv": stream_dump,
    "logger.csv": lambda p: files.table(p, {"counter": COUNTER, **EEG, "marker": MARKER}),
    "millivolts.txt": lambda p: files.table(
        p,
        {
            "Time (ms)": 1000 * TIMES,
            **{f"{k} (mV)": v / 1000 for k, v in EEG.items()},
            "Event": MARKER,
        },
    ),
    "plain.csv.gz": gzipped,
    "pro.edf": lambda p: files.emotiv_edf(p, DATA, **INDEXED),
    "pro.bdf": lambda p: files.emotiv_edf(p, DATA, **INDEXED),
    "clinic.EDF": lambda p: files.edf(
        p,
        {"ECG": np.arange(2 * N), **{f"EEG {k.upper()}-REF": v for k, v in EEG.items()}},
        unit="UV",
        annotations=[(2, None, "7")],
        rates={"ECG": 256},
    ),
    "biosemi.bdf": lambda p: files.edf(p, {**EEG, "Status": spikes(N, {256: 7, 257: 7})}),
    "binary.vhdr": brainvision(),
    "vectorized.vhdr": brainvision(vectorized=True),
    "ascii.vhdr": brainvision(text=True),
    "vectorized-ascii.vhdr": brainvision(text=True, vectorized=True),
    "cropped_raw.fif": lambda p: files.through_mne(p, *WITH_EOG, first_samp=500),
    "eeglab.set": lambda p: files.through_mne(p, *WITH_EOG),
}


@pytest.fixture(scope="module", params=WRITERS)
def path(request, tmp_path_factory):
    return WRITERS[request.param](tmp_path_factory.mktemp("reader") / request.param)


def test_gives_a_raw_with_the_right_signal_types_and_markers(path):
    raw, _ = read(path)
    assert isinstance(raw, mne.io.BaseRaw)
    assert (scalp(raw), raw.info["sfreq"], breaks(raw)) == (INSIGHT, 128, [])
    assert [(at, size, label.removeprefix("Stimulus/")) for at, size, label in events(raw)] == [
        (256, 0, "7")
    ]
    np.testing.assert_allclose(raw.get_data("eeg") * 1e6, DATA, atol=0.01)
    part = raw.copy().pick(["T8", "AF3"]).crop(1, 2).load_data(verbose="error").get_data()
    np.testing.assert_allclose(part * 1e6, DATA[[3, 0], 128:257], atol=0.01)


def test_nothing_personal_travels_with_it(path):
    raw, warnings = read(path)
    carried = pickle.dumps((raw.info, raw.annotations, warnings))
    assert not any(secret.encode() in carried for secret in (PERSON, SERIAL))
    assert raw.info["meas_date"] is raw.info["subject_info"] is None


@settings(max_examples=30)
@given(st.data())
def test_a_truncated_or_mangled_file_gives_a_result_or_a_clear_error(path, data):
    victim = data.draw(st.sampled_from(sorted(path.parent.iterdir())))
    whole = victim.read_bytes()
    at = data.draw(st.integers(0, min(len(whole), 700)) | st.integers(0, len(whole)))
    junk = data.draw(
        st.sampled_from(
            [None, b"", b"\xff\x00", b"-1", b"99999999", b'"', b",,", b"\n", b"1e999", b"nan"]
        )
    )
    cut = data.draw(st.sampled_from([len(junk or ""), 1, 40]))
    victim.write_bytes(whole[:at] if junk is None else whole[:at] + junk + whole[at + cut :])
    try:
        with files.collected_warnings():
            json.dumps(survey(read(path)[0]).std_uv, allow_nan=False)
    except InputError as error:
        assert path.stem in str(error)
        assert PERSON not in str(error)
    finally:
        victim.write_bytes(whole)


@pytest.mark.parametrize(
    "name", ["pro.edf", "pro.bdf", "binary.vhdr", "ascii.vhdr", "cropped_raw.fif"]
)
def test_a_binary_file_cut_short_is_never_taken_for_whole(tmp_path, name):
    path = WRITERS[name](tmp_path / name)
    victim = path.with_suffix(".eeg") if path.suffix == ".vhdr" else path
    victim.write_bytes(victim.read_bytes()[:-3000])
    with suppress(InputError):
        raw, warnings = read(path)
        survey(raw)
        assert warnings


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *[(n, "Fp1") for n in ("EEG Fp1-REF", "FP1", " fp1 ", "Fp1-A1", "EEG FP1-LE", "Fp1 (µV)", "RAW_FP1")],
        ("Fc5.", "FC5"), ("Cz..", "Cz"), ("EEG.AF3", "AF3"), ("T3", "T7"), ("EEG T6", "P8"), ("aff5H", "AFF5h"),
        *[(n, None) for n in ("CQ.AF3", "CQ_AF3", "POW.AF3.Theta", "Fp1-F7", "EEG A2-A1", "M1", "ECG", "17", "")],
    ],
)  # fmt: skip
def test_names_as_people_write_them(name, expected):
    assert electrode(name) == expected


def test_a_files_other_names_tell_a_shared_reference_and_biosemis_banks():
    assert electrodes(["F3-Cz", "F4-Cz", "O1-Cz"]) == ["F3", "F4", "O1"]
    assert electrodes(["Fp1-F7", "F7-T3", "Fz-Cz"]) == [None] * 3
    assert electrodes(["A3", "A4", "B1", "C3"]) == [None] * 4


def test_numbered_and_repeated_channels_take_a_name_map(tmp_path):
    path = files.brainvision(tmp_path / "a.vhdr", DATA, ["1", "2", "Cz", "Cz", "EKG"])
    raw, warnings = read(path)
    assert dict(zip(raw.ch_names, raw.get_channel_types(), strict=True)) == {
        "1": "misc", "2": "misc", "Cz": "eeg", "Cz#2": "misc", "EKG": "ecg",
    }  # fmt: skip
    assert ["Cz#2" in warnings[0], "1, 2" in warnings[1]] == [True, True]
    raw, warnings = read(path, channels={"1": "t3", "2": "EOG", "Cz#2": "Pz"})
    assert (scalp(raw), raw.get_channel_types()[1], warnings) == (["T7", "Cz", "Pz"], "eog", [])


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("binary.vhdr", b"Channels=6", b"Channels=2000000000", "limit is 1 to 1,024"),
        ("binary.vhdr", b"Points=768", b"Points=9" + b"0" * 14, "limit is 7 days"),
        ("binary.vhdr", b"Interval=7812.5", b"Interval=1e-9", "limit is 1 to 50,000 Hz"),
        ("binary.vhdr", b"INT_16", b"INT_16\nUseBigEndianOrder=YES", "little-endian"),
        ("binary.vhdr", b"DataFormat", b"DataType=FREQUENCYDOMAIN\nDataFormat", "spectra"),
        ("pro.edf", b"6       1       17  ", b"999999991       17  ", "truncated"),
        ("pro.edf", b"6       1       17  ", b"6       1       9999", "limit is 1 to 1,024"),
        ("pro.edf", b"6       1       17  ", b"6       1e-9    17  ", "limit is 1 to 50,000 Hz"),
    ],
)
def test_an_absurd_or_unreadable_header_is_refused(tmp_path, name, old, new, message):
    path = WRITERS[name](tmp_path / name)
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(InputError, match=message):
        read(path)


def test_brainvision_pauses_bad_intervals_and_a_renamed_copy(tmp_path):
    markers = [
        ("New Segment", "", 300, 1),
        ("Bad Interval", "", 400, 50),
        ("Comment", "a\\1b", 500, 64),
    ]
    files.brainvision(tmp_path / "old.vhdr", DATA, INSIGHT, markers=markers)
    for part in list(tmp_path.iterdir()):
        part.rename(part.with_stem("P07 rest"))
    files.brainvision(
        tmp_path / "old.vhdr", DATA + 9, INSIGHT
    )  # someone else's, under the old name
    raw, warnings = read(tmp_path / "P07 rest.eeg")
    np.testing.assert_allclose(raw.get_data() * 1e6, DATA)
    assert (breaks(raw), events(raw)) == ([300], [(500, 64, "Comment/a,b")])
    assert [(f.reason, f.stretches.tolist()) for f in survey(raw).faults] == [
        ("marked bad", [[400, 450]])
    ]
    assert "renaming" in warnings[0]


def test_a_paused_edf_has_a_break_and_its_later_markers_in_place(tmp_path):
    path = files.edf(tmp_path / "a.edf", EEG, annotations=[(4.5, 1, "late")])
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+4.5\x15", b"+8.5\x15")
    path.write_bytes(
        content.replace(b"+4\x14\x14", b"+8\x14\x14").replace(b"+5\x14\x14", b"+9\x14\x14")
    )
    raw, _ = read(path)
    assert (breaks(raw), events(raw)) == ([512], [(576, 128, "late")])


def test_bids_sidecars_give_events_types_and_bad_channels(tmp_path):
    folder = tmp_path / "sub-007" / "eeg"
    folder.mkdir(parents=True)
    (tmp_path / "task-x_events.tsv").write_text(
        "onset\tduration\ttrial_type\n1.500\t2\trest\n4\tn/a\ttask\n"
    )
    (folder / "sub-007_task-x_channels.tsv").write_text(
        "name\ttype\tstatus\nAF3\tVEOG\tgood\nT7\tEEG\tbad\n"
    )
    raw, _ = read(files.edf(folder / "sub-007_task-x_eeg.edf", EEG))
    assert events(raw) == [(192, 256, "rest"), (512, 0, "task")]
    assert (scalp(raw), survey(raw).dead) == (INSIGHT[1:], {"T7": "marked bad"})


def test_a_fif_whose_tags_form_a_loop_is_refused(tmp_path):
    path = WRITERS["cropped_raw.fif"](tmp_path / "a_raw.fif")
    whole = path.read_bytes()
    path.write_bytes(
        whole[:68] + (36).to_bytes(4) + whole[72:]
    )  # the third tag leads to the second
    with pytest.raises(InputError, match="damaged"):
        read(path)


def test_an_empty_marker_file_is_pointed_out(tmp_path):
    path = files.brainvision(tmp_path / "a.vhdr", files.eeg(5, 1280), files.INSIGHT)
    path.with_suffix(".vmrk").write_text("")
    assert "a.vmrk is empty" in " ".join(read(path)[1])
