"""Emotiv's exports, and signals as text."""

import re
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import recordings as files
from client.eeg.formats import clock
from client.eeg.formats.source import NotARecording
from client.eeg.quality import survey
from fedeeg.errors import InputError
from recordings import EPOCH, INSIGHT, breaks, events, read, scalp, spikes

N = 1280
DATA = files.eeg(5, N) + 0.25
EEG = dict(zip(INSIGHT, DATA, strict=True))
SLOW = np.arange(N) / 126.9 + 3 * (np.arange(N) >= 640)  # a drifting clock, and a gap
INTERVALS = "latency,duration,type,marker_value,key,timestamp,marker_id\n"


def semicolons(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";"))


SAVED_AS = {
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda t: t.encode("utf-16-be"),
    "code page": lambda t: t.replace("title:t", "title:Müller").encode("cp1252"),
    "semicolons": lambda t: semicolons(t).encode(),
    "quoted decimal commas": lambda t: re.sub(r"(4\d+)\.25", r'"\1,25"', t).encode(),
    "lower case": lambda t: t.lower().encode(),
    "blank rows": lambda t: t.replace("\n", "\n\n,,,\n").encode(),
    "title row": lambda t: ("Class 7b, Monday\n" + t).encode(),
    "padded": lambda t: t.replace("\n", ",,\n").encode(),
    "stripped": lambda t: re.sub(",+\n", "\n", t).encode(),
    "old mac": lambda t: t.replace("\n", "\r").encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_reads_as_people_save_it(tmp_path, form):
    marker = {"MarkerIndex": spikes(N, {9: 1, 99: -1}, ""), "MarkerValueInt": spikes(N, {9: 5}, "")}
    path = files.emotiv_pro(tmp_path / "a.csv", DATA, times=SLOW, **marker)
    path.write_bytes(SAVED_AS[form](path.read_text()))
    raw, warnings = read(path)
    assert (scalp(raw), raw.info["sfreq"], warnings) == (INSIGHT, 128, [])
    assert (events(raw), breaks(raw)) == ([(9, 90, "5")], [640])
    np.testing.assert_allclose(raw.get_data("eeg") * 1e6, DATA)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda cells: cells[:4] + cells[5:], "line 51 has 18 cells, not 19"),
        (lambda cells: ["1", "2", *cells[:-1], "3"], "line 51 has 21 cells"),
        (
            lambda cells: [*cells[:4], '"4,200.25"', *cells[5:]],
            r"line 51: EEG\.T7 is not a plain number",
        ),
    ],
)
def test_a_damaged_row_is_named(tmp_path, edit, message):
    path = files.emotiv_pro(tmp_path / "a.csv", DATA)
    lines = path.read_text().split("\n")
    lines[50] = ",".join(edit(lines[50].split(",")))
    path.write_text("\n".join(lines))
    with pytest.raises(InputError, match=message):
        read(path)


def test_a_last_row_cut_inside_a_number_is_left_out_and_said(tmp_path):
    path = files.emotiv_pro(tmp_path / "a.csv", DATA)
    text = path.read_text()
    path.write_text(text[: text.rindex(".25") - 2])
    raw, warnings = read(path)
    assert raw.n_times == N - 1
    assert ["incomplete" in warnings[0], "1,279 of the 1,280" in warnings[1]] == [True, True]


@pytest.mark.parametrize("name", ["a+08.00.md.pm.csv", "a+08.00.edf"])
@pytest.mark.parametrize("companion", ["csv", "json"])
def test_companion_markers_are_placed_by_the_recordings_own_clock(tmp_path, name, companion):
    write = files.emotiv_pro if name.endswith("csv") else files.emotiv_edf
    stuck = {"MarkerIndex": spikes(N, {200: 1}), "MarkerValueInt": spikes(N, {200: 32767})}
    path = write(tmp_path / name, DATA, times=SLOW, **stuck)
    markers = [(SLOW[200], SLOW[900], "rest"), (SLOW[1100], SLOW[1100], "task")]
    rows = "".join(f"{a},{b - a},{label},true,-1,{EPOCH + a},1\n" for a, b, label in markers)
    (tmp_path / "a 08.00_intervalMarker.csv").write_text(INTERVALS + rows * (companion == "csv"))
    files.marker_json(tmp_path / "a+08.00.json", markers)
    files.marker_json(tmp_path / "a+08.00(1).json", [(1, 1, "another recording's")])
    raw, warnings = read(path)
    assert (events(raw), breaks(raw), warnings) == (
        [(200, 700, "rest"), (1100, 0, "task")],
        [640],
        [],
    )


def test_an_edf_without_marker_signals_falls_back_on_its_start_time(tmp_path):
    path = files.emotiv_edf(tmp_path / "a.edf", DATA)
    local = datetime.fromtimestamp(EPOCH + 8 * 3600, UTC).strftime("%d.%m.%y%H.%M.%S").encode()
    path.write_bytes(b"13.09.20" + path.read_bytes()[8:168] + local + path.read_bytes()[184:])
    files.marker_json(tmp_path / "a.json", [(2, 2, "rest")])
    raw, warnings = read(path)
    assert events(raw) == [(288, 0, "rest")]  # the header drops the quarter second
    assert "up to a second" in warnings[0]


def test_a_marker_without_a_value_asks_for_its_companion(tmp_path):
    stuck = {"MarkerIndex": spikes(N, {200: 1}), "MarkerValueInt": 32767}
    raw, warnings = read(files.emotiv_pro(tmp_path / "a.csv", DATA, **stuck))
    assert events(raw) == [(200, 0, "marker")]
    assert "no value" in warnings[0]


@pytest.mark.parametrize("name", ["flex.csv", "flex.edf"])
def test_flex_wires_and_their_contact_follow_the_mappings(tmp_path, name):
    write, quality = (files.emotiv_pro, "CQ.LB") if "csv" in name else (files.emotiv_edf, "CQ_LB")
    path = write(
        tmp_path / name, DATA[:3], ["LA", "LB", "RQ"], **{quality: 4 * (np.arange(N) < 1000)}
    )
    assert scalp(read(path)[0]) == []
    files.marker_json(
        tmp_path / "flex.json", [], config={"mappings": {"CMS": "TP9", "LA": "Cz", "LB": "FC3"}}
    )
    raw, warnings = read(path)
    [fault] = survey(raw).faults
    assert scalp(raw) == ["Cz", "FC3"]
    assert (fault.reason, fault.channel, fault.stretches.tolist()) == (
        "out of contact",
        "FC3",
        [[1000, N]],
    )
    assert "RQ" in warnings[0]


def test_motion_exports_and_ordinary_tables_are_not_recordings(tmp_path):
    motion = files.edf(tmp_path / "a.md.edf", {"COUNTER_MEMS": DATA[0], "Q0": DATA[1]})
    for path in (motion, files.table(tmp_path / "b.csv", {"pupil": ["a", "b"], "mark": [1, 2]})):
        with pytest.raises(NotARecording):
            read(path)


@pytest.mark.parametrize(
    ("times", "sfreq"),
    [
        (np.arange(N) / 250, 250),
        (1.7e12 + (np.arange(N) * 1000 / 256).round(), 256),
        (np.arange(N) * 2, 500),
        (1.7e9 + np.arange(N) // 200, 200),
        (np.datetime64("2024-03-01") + np.arange(N) * np.timedelta64(5, "ms"), 200),
        (np.arange(N) / 173.61, 173.61),
    ],
    ids=["seconds", "epoch ms", "ms", "whole seconds", "dates", "unusual"],
)
def test_the_rate_follows_from_the_timestamps(tmp_path, times, sfreq):
    raw, warnings = read(files.table(tmp_path / "a.csv", {"Time": times, "Cz": DATA[0]}))
    assert (raw.info["sfreq"], breaks(raw), warnings) == (sfreq, [], [])


@pytest.mark.parametrize("columns", [{}, {"time": np.arange(N)}, {"timestamp": "1.7E+09"}])
def test_a_rate_that_cannot_be_known_is_asked_for(tmp_path, columns):
    path = files.table(tmp_path / "a.csv", columns | EEG)
    with pytest.raises(InputError, match=r"no sampling rate.*sfreq"):
        read(path)
    assert read(path, sfreq=256)[0].info["sfreq"] == 256


def test_a_stated_rate_that_the_timestamps_contradict_is_refused(tmp_path):
    with pytest.raises(InputError, match="states 256 Hz, and its timestamps say 128"):
        read(files.emotiv_pro(tmp_path / "a.csv", DATA, rate="eeg_256;mot_64"))


def test_columns_without_names_take_the_sites(tmp_path):
    np.savetxt(tmp_path / "a.txt", DATA.T)
    with pytest.raises(InputError, match="no row of channel names"):
        read(tmp_path / "a.txt")
    raw, _ = read(tmp_path / "a.txt", sfreq=128, channels={"2": "Cz"})
    np.testing.assert_allclose(raw.get_data("eeg") * 1e6, DATA[1:2])


def test_a_label_column_gives_stretches_and_blank_rows_a_break(tmp_path):
    labels = np.repeat(["eyes open", "0"], N // 2)
    holed = np.where(abs(np.arange(N) - 1000) < 5, np.nan, DATA[0])
    raw, _ = read(files.table(tmp_path / "a.csv", {"Cz": holed, "label": labels}), sfreq=128)
    assert (events(raw), breaks(raw)) == ([(0, 640, "eyes open"), (640, 631, "0")], [996])


@given(st.integers(0, 99), st.sampled_from([1, 4, 32]), st.integers(300, 4000), st.floats(0.8, 500))
def test_a_gap_is_found_among_late_bursts_and_nothing_else_is(seed, burst, at, seconds):
    index = np.arange(5120)
    lateness = np.random.default_rng(seed).uniform(0, 0.5 * burst / 128, len(index))[index // burst]
    times = EPOCH + (index // burst * burst) / 127.5 + lateness
    assert clock.time_gaps(times) == []
    assert clock.time_gaps(times + seconds * (index >= at)) == [at]
    assert (
        clock.nominal_rate(clock.measured_rate(times + seconds * (index >= at)), emotiv=True) == 128
    )


@given(st.sampled_from([128, 129, 256]), st.integers(1, 1500), st.integers(2, 100))
def test_the_counter_shows_lost_packets(period, at, lost):
    counter = np.arange(2000.0) % period
    assert clock.counter_gaps(counter) == []
    assert clock.counter_gaps(np.delete(counter, range(at, at + lost))) == [at]
    assert clock.counter_period(counter) == period // 2 * 2


def test_an_unreadable_timestamp_is_no_gap(tmp_path):
    times = np.where(np.isin(np.arange(N), [0, 500, N - 1]), np.nan, np.arange(N) / 128)
    raw, warnings = read(files.emotiv_pro(tmp_path / "a.csv", DATA, times=times))
    assert (raw.n_times, breaks(raw), warnings) == (N, [], [])


@pytest.mark.parametrize(("lost", "every"), [(8, 72), (32, 122), (1, 30)])
def test_frequent_loss_changes_neither_the_rate_nor_goes_unseen(tmp_path, lost, every):
    kept = np.flatnonzero(np.arange(N) % every < every - lost)
    raw, _ = read(files.table(tmp_path / "a.csv", {"time": kept / 128, "Cz": DATA[0, kept]}))
    assert (raw.info["sfreq"], breaks(raw)) == (
        128,
        list(range(every - lost, len(kept), every - lost)),
    )


@pytest.mark.parametrize("indexed", [True, False])
def test_timestamps_rounded_by_a_spreadsheet_still_place_markers(tmp_path, indexed):
    signal = {"MarkerIndex": spikes(N, {1100: 1})} if indexed else {}
    path = files.emotiv_pro(tmp_path / "a.csv", DATA, Timestamp=(EPOCH + SLOW).round(), **signal)
    (tmp_path / "a_intervalMarker.csv").write_text(
        f"{INTERVALS}{SLOW[1100]},0,task,true,-1,{EPOCH + SLOW[1100]},1"
    )
    raw, warnings = read(path)
    assert (breaks(raw), warnings) == ([640], [])
    assert events(raw) == [(pytest.approx(1100, abs=0 if indexed else 2), 0, "task")]


@pytest.mark.parametrize(
    ("title", "sfreq"),
    [
        ("Sampling rate: 1 kHz", 1000), ("Sampling rate: 1,000 Hz", 1000), ("Sample rate=2.048 kHz", 2048),
        ("Sampling frequency: 173,61", 173.61), ("Sample: 12, Downsampling: 4, Sampling rate,250", 250),
        ("Sampling rate: 250.000\nReference,Cz", 250),
    ],
)  # fmt: skip
def test_the_rate_in_a_title(tmp_path, title, sfreq):
    raw, _ = read(files.table(tmp_path / "a.csv", EEG, title))
    assert (raw.info["sfreq"], scalp(raw)) == (sfreq, INSIGHT)


def test_an_ambiguous_rate_in_a_title_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match="rate"):
        read(files.table(tmp_path / "a.csv", EEG, "Sampling rate: 50.000"))


@pytest.mark.parametrize("second", ["Marker", "MARKER"])
def test_two_marker_columns_of_one_name_are_both_read(tmp_path, second):
    columns = EEG | {"Marker": spikes(N, {100: 1}), "Other": spikes(N, {200: 2})}
    path = files.table(tmp_path / "a.csv", columns)
    path.write_text(path.read_text().replace("Other", second))
    assert events(read(path, sfreq=128)[0]) == [(100, 0, "1"), (200, 0, "2")]


def test_a_marker_with_an_absurd_id_is_placed_by_its_time(tmp_path):
    path = files.emotiv_pro(tmp_path / "a.csv", DATA)
    (tmp_path / "a_intervalMarker.csv").write_text(f"latency,type,marker_id\n1,rest,{'9' * 5000}")
    assert [event[-1] for event in files.events(read(path)[0])] == ["rest"]
