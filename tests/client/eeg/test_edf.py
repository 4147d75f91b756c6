"""EDF as other libraries write it, and as hospitals' systems bend it."""

import edfio
import numpy as np
import pyedflib
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from clinical import NAMES, SIGNAL, N, bent_edf, stamps
from fedeeg.errors import InputError
from recordings import breaks, events, read, scalp, spikes

LABELS = st.sampled_from(["rest", "+1", "-2.5", "Augen geöffnet", "開眼", "a, b", "7"])


def said(warnings, words):
    return any(words in text for text in warnings)


@settings(max_examples=60)
@given(st.data())
def test_random_files_of_edfio_read_as_it_wrote_them_with_and_without_pauses(
    tmp_path_factory, data
):
    is_bdf, seconds = data.draw(st.booleans()), data.draw(st.sampled_from([0.25, 0.5, 1, 2]))
    count, n_records = data.draw(st.integers(10, 40)) * 4, data.draw(st.integers(1, 12))
    sfreq, n_times = count / seconds, count * n_records
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    signal, file = (edfio.BdfSignal, edfio.Bdf) if is_bdf else (edfio.EdfSignal, edfio.Edf)
    signals = [
        signal(rng.normal(rng.normal(0, 99), 30, n_times), sfreq, label=name, physical_dimension="uV")
        for name in NAMES
    ]  # fmt: skip
    # A longer recording, from which whole records are then cut out.
    kept = sorted(
        data.draw(st.just(range(n_records)) | st.sets(st.integers(0, n_records - 1), min_size=1))
    )
    samples = [record * count + n for record in kept for n in range(count)]
    planted = data.draw(
        st.sets(st.tuples(st.sampled_from(samples), st.integers(0, 90), LABELS), max_size=6)
    )
    notes = [
        edfio.EdfAnnotation((at + 0.01) / sfreq, size / sfreq or None, label)
        for at, size, label in planted
    ]
    slow = signal(
        np.arange(n_records, dtype=float), 1 / seconds, label="Resp", physical_range=(0, 99)
    )
    path = tmp_path_factory.mktemp("edf") / ("a.bdf" if is_bdf else "a.edf")
    file([slow, *signals], data_record_duration=seconds, annotations=notes).write(path)
    head, body = path.read_bytes()[: 256 * 7], np.frombuffer(path.read_bytes()[256 * 7 :], "u1")
    if len(kept) < n_records:
        head = head[:196] + b"D" + head[197:236] + b"%-8d" % len(kept) + head[244:]
    path.write_bytes(head + body.reshape(n_records, -1)[kept].tobytes())

    raw, warnings = read(path)
    theirs = (edfio.read_bdf if is_bdf else edfio.read_edf)(path)
    assert (raw.info["sfreq"], scalp(raw), warnings) == (sfreq, NAMES, [])
    start = data.draw(st.integers(0, len(samples) - 1))
    np.testing.assert_allclose(
        raw.get_data("eeg", start) * 1e6, [s.data[start:] for s in theirs.signals[1:]], atol=1e-6
    )
    assert breaks(raw) == [n * count for n in range(1, len(kept)) if kept[n] - kept[n - 1] > 1]
    assert theirs.is_continuous == (not breaks(raw))
    assert len(theirs.annotations) == len(planted)
    assert set(events(raw)) == {
        (samples.index(at), sum(at <= n < at + size for n in samples), label)
        for at, size, label in planted
    }


@settings(max_examples=20)
@given(
    st.booleans(),
    st.integers(1, 3),
    st.sets(st.tuples(st.integers(0, N - 99), st.integers(0, 90), LABELS), max_size=8),
)
def test_random_files_of_edflib_read_as_it_reads_them(tmp_path_factory, is_bdf, n_lists, planted):
    path = tmp_path_factory.mktemp("edf") / ("a.bdf" if is_bdf else "a.edf")
    kind = pyedflib.FILETYPE_BDFPLUS if is_bdf else pyedflib.FILETYPE_EDFPLUS
    with pyedflib.EdfWriter(str(path), len(NAMES), kind) as writer:
        writer.set_number_of_annotation_signals(n_lists)
        writer.setSignalHeaders(pyedflib.highlevel.make_signal_headers(NAMES, sample_frequency=128))
        writer.writeSamples(list(SIGNAL))
        for at, size, label in planted:
            writer.writeAnnotation(at / 128, size / 128 or -1, label)
    raw, warnings = read(path)
    with pyedflib.EdfReader(str(path)) as reader:
        theirs = [reader.readSignal(n) for n in range(len(NAMES))]
    np.testing.assert_allclose(raw.get_data() * 1e6, theirs, atol=1e-6)
    assert (set(events(raw)), breaks(raw), warnings) == (planted, [], [])


@pytest.mark.parametrize("kind", ["EDF+C", "EDF+D"])
@pytest.mark.parametrize(
    ("lists", "expected"),
    [
        ([[b"+%d.0\x14\x14" % n + b"+5.0\x14open\x14+6\x151\x14shut\x14+7\x14end\x14" * (n == 1) for n in range(8)]], [(640, 0, "open"), (768, 128, "shut"), (896, 0, "end")]),
        ([stamps(r2=b"+2\x14ge\xf6ffnet\x14\0+3\x14ge\xc3\xb6ffnet\x14")], [(256, 0, "geöffnet"), (384, 0, "geöffnet")]),
        ([stamps(r2=b"+2\x14" + "開眼".encode("cp932") + b"\x14")], [(256, 0, "開眼")]),
        ([stamps(r1=b"+1\x14rest\x14"), [b""] * 7 + [b"+4\x14task\x14"]], [(128, 0, "rest"), (512, 0, "task")]),
        ([stamps(r1=b"+1,5\x150,5\x14a\x14b\x14+1\x14")], [(192, 64, "+1"), (192, 64, "a"), (192, 64, "b")]),
        ([stamps(np.arange(8) + 0.25, r0=b"+1.25\x14late start\x14")], [(128, 0, "late start")]),
        ([stamps(r0=b"+1\x14\x01\x14\0+2\x14\x02\x14\0+3\x14a\x81\x14\0+4\x14a\x8d\x14")], [(128, 0, r"\x01"), (256, 0, r"\x02"), (384, 0, r"a\x81"), (512, 0, r"a\x8d")]),
    ],
    ids=["glued", "two encodings", "japanese", "second signal", "commas", "offset", "never merged"],
)  # fmt: skip
def test_annotations_read_alike_in_both_kinds(tmp_path, kind, lists, expected):
    raw, _ = read(bent_edf(tmp_path / "a.edf", lists=lists, kind=kind))
    assert (sorted(events(raw)), breaks(raw)) == (expected, [])


@pytest.mark.parametrize(
    ("kind", "lists", "gaps", "expected", "warning"),
    [
        ("EDF+C", stamps([0, 1, 2, 3, 6, 7, 8, 9], r5=b"+7\x14a\x14"), [512], [(640, 0, "a")], "times jump"),
        ("EDF+C", stamps([0] * 8, r5=b"+7\x14a\x14"), [], [(896, 0, "a")], "do not fit"),
        ("EDF+D", stamps([0, 1, 2, 3, 6, 7, 8, 9], r5=b"+5\x14a\x14"), [512], [(512, 0, "a")], "moved"),
        ("EDF+D", stamps([0, 1, 2, 3, 6, 7, 8, 9], r5=b"+4.5\x151\x14a\x14"), [512], [], "within a pause"),
        ("EDF+D", stamps([0, 1, 2, 3] * 2, r5=b"+1\x14a\x14\0+9\x14b\x14"), [512], [(640, 0, "a")], "outside"),
        ("EDF+C", stamps(r5=b"-3\x14a\x14"), [], [], "outside"),
        ("EDF+C", stamps(r5=b"soon\x14a\x14"), [], [], "readable time"),
        ("EDF+D", [*stamps()[:7], b""], [], [], "no time"),
    ],
)  # fmt: skip
def test_gaps_are_found_and_markers_that_cannot_be_placed_are_reported(
    tmp_path, kind, lists, gaps, expected, warning
):
    raw, warnings = read(bent_edf(tmp_path / "a.edf", lists=[lists], kind=kind))
    assert (breaks(raw), events(raw), said(warnings, warning)) == (gaps, expected, True)


@pytest.mark.parametrize(
    ("bend", "warning"),
    [
        ({"seconds": "0,5", "n_records": 16}, "decimal commas"),
        ({"limits": dict.fromkeys(NAMES, ("-100,5", "99,5", -100, 100))}, "decimal commas"),
        *[({"units": dict.fromkeys(NAMES, u)}, "read as µV") for u in ("microV", ".V", "uVolt", "mcV", "?V")],
        ({"date": "31.02.99"}, "impossible"), ({"time": "25.61.00"}, "impossible"), ({"date": ""}, "impossible"),
        ({"count": ""}, "does not count"),
        *[({"limits": {"O1": limits}}, "calibration for O1") for limits in ((0, 0, 0, 0), (-9, 9, 5, 5), ("", "", "", ""))],
        ({"size": 2048}, None), ({"date": "01/02/20", "time": "10:00:00"}, None),
        ({"seconds": "0.031250", "n_records": 256}, None),
    ],
)  # fmt: skip
def test_a_bent_header_with_one_meaning_is_read(tmp_path, bend, warning):
    raw, warnings = read(bent_edf(tmp_path / "a.edf", **bend))
    assert (raw.info["sfreq"], scalp(raw)) == (128, NAMES)
    np.testing.assert_allclose(raw.get_data() * 1e6, SIGNAL, atol=0.51)
    assert said(warnings, warning) if warning else not warnings


def test_a_rounded_duration_gives_the_whole_rate_and_a_wrong_ending_is_read(tmp_path):
    raw, warnings = read(bent_edf(tmp_path / "a.bdf", seconds="0.333333"))
    assert raw.info["sfreq"] == 384 and said(warnings, "read as EDF")


def test_an_unknown_unit_is_refused_with_the_remedy(tmp_path):
    path = bent_edf(tmp_path / "a.edf", units=dict.fromkeys(NAMES, "counts"))
    with pytest.raises(InputError, match='unit = "uV"'):
        read(path)
    assert scalp(read(path, unit="uV")[0]) == NAMES


def test_slow_signals_never_decide_the_rate(tmp_path):
    slow = [(name, np.arange(8)) for name in (*NAMES, "Resp", "Temp")]
    raw, _ = read(bent_edf(tmp_path / "a.edf", [*slow, *zip(NAMES, SIGNAL, strict=True)]))
    np.testing.assert_allclose(raw.get_data("eeg") * 1e6, SIGNAL)
    own = [("left", SIGNAL[0]), ("ECG", np.arange(2 * N)), *slow[4:], ("Pleth", np.arange(2 * N))]
    raw, _ = read(bent_edf(tmp_path / "b.edf", own), channels={"left": "C3"})
    assert (raw.info["sfreq"], scalp(raw)) == (128, ["C3"])
    raw, warnings = read(bent_edf(tmp_path / "c.edf", [("C3", SIGNAL[0]), ("C4", SIGNAL[1, ::2])]))
    assert scalp(raw) == ["C3"] and said(warnings, "C4 at 64 Hz")


@pytest.mark.parametrize(
    ("name", "row", "limits"),
    [
        ("TRIG", spikes(N, {256: 1, 640: 2}), (-32768, 32767, -32768, 32767)),
        ("Trigger Event", spikes(N, {256: 1, 640: 2}), (-500, 500, -32768, 32767)),
        ("Trigger", spikes(N, {256: 1, 640: 2}) * 257 - 32768, (0, 255, -32768, 32767)),
        ("TRIG", spikes(4 * N, {1027: 1, 2561: 2}), (0, 0, 0, 0)),
        ("POL TRIG", spikes(N // 4, {64: 1, 160: 2}), (0, 9, 0, 9)),
    ],
)
def test_triggers_give_their_codes_at_any_rate_and_scale(tmp_path, name, row, limits):
    raw, _ = read(
        bent_edf(tmp_path / "a.edf", [("C3", SIGNAL[0]), (name, row)], limits={name: limits})
    )
    assert events(raw) == [(256, 0, "1"), (640, 0, "2")]


def test_an_open_trigger_input_gives_no_markers(tmp_path):
    raw, warnings = read(bent_edf(tmp_path / "a.edf", [("C3", SIGNAL[0]), ("TRIG", SIGNAL[1])]))
    assert not events(raw) and said(warnings, "changes all the time")
