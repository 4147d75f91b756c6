import json
import shutil
import threading
from contextlib import ExitStack, nullcontext
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from client.acquisition.gaze.samples import Gaze, save_gaze
from client.acquisition.gaze.trials import SIGMA, heat_map, looks
from client.acquisition.lsl.headset import identify
from client.acquisition.lsl.inlet import Block, Description
from client.acquisition.recorder.events import Shown, event_rows
from client.acquisition.recorder.files import RecordingFiles, data_set_in
from client.acquisition.recorder.protocols import PROTOCOLS
from client.acquisition.recorder.session import Session
from client.acquisition.recorder.timeline import Timeline
from client.dataset.folder import open_folder
from client.dataset.review import review_site
from client.eeg.formats.read import read_raw
from client.eeg.marks import marks_of
from parties import ROOT, command
from recordings import breaks, scalp
from windows import open_in_excel

STARTED = 1797820746.9378  # of the stored session, whose fixation trial runs from 2 to 6 s


def test_the_protocols_are_the_papers():
    def outline(name):
        periods = PROTOCOLS[name].periods(None, None, seed=0)
        return [(p.trial_type, sum(s.seconds for s in p.steps)) for p in periods if p.trial_type]

    assert outline("troxler") == [
        ("baseline/rest", 30),
        ("attentive", 60),
        ("baseline/rest", 30),
        ("inattentive", 60),
    ]
    assert outline("stroop") == [("task", 7.5), ("rest", 7.5)] * 40
    assert outline("ox") == [("task", 40), ("rest", 20)] * 3
    assert (
        sorted(s.text for s in PROTOCOLS["ox"].periods(1, None, 1)[1].steps)
        == ["O"] * 6 + ["X"] * 14
    )
    words = [s for p in PROTOCOLS["stroop"].periods(None, None, 0) for s in p.steps if s.answer]
    assert all(
        s.answer == s.ink and (s.text.lower() == s.ink) == (s.trial_type == "word/congruent")
        for s in words
    )
    assert 40 < sum(s.trial_type == "word/congruent" for s in words) < 80


@given(
    sfreq=st.sampled_from([128, 256, 500]),
    drift=st.floats(0.99, 1.01),
    burst=st.integers(1, 32),
    lost=st.sampled_from([0, 0.2, 5]),
    seed=st.integers(0, 99),
)
def test_markers_find_their_sample_despite_bursts_drift_and_loss(sfreq, drift, burst, lost, seed):
    rng, count = np.random.default_rng(seed), 60 * sfreq // burst * burst
    gap = count // 2 // burst * burst
    taken = 5000 + np.arange(count) / (sfreq * drift) + lost * (np.arange(count) >= gap)
    # Each burst is stamped when it arrives, a little late.
    arrivals = taken[burst - 1 :: burst] + rng.exponential(0.002, count // burst).clip(max=0.012)
    timeline = Timeline(np.repeat(np.maximum.accumulate(arrivals), burst), sfreq, [0])
    assert timeline.gaps == [gap] * bool(lost)
    for n in rng.integers(sfreq, count - sfreq, 20):
        assert abs(timeline.next_sample(taken[n]) - n) / sfreq < 0.02
    assert (timeline.sample(taken[gap] - 0.1) is None) == bool(lost)


def test_a_stimulus_in_a_gap_keeps_its_answer_but_gets_no_onset():
    periods = PROTOCOLS["ox"].periods(1, 6, seed=0)
    timeline = Timeline(np.r_[0:250, 550:900] / 100, 100, [0, 250])
    right = {"O": "7", "X": "8"}[periods[1].steps[1].answer]
    shown = [
        Shown(period=1, start=1, end=7),
        Shown(period=1, step=0, start=1, end=3),
        Shown(period=1, step=1, start=3, end=5, key=right, response_time=0.4),
    ]
    task, missed, unplaced = event_rows(
        shown, periods, PROTOCOLS["ox"].keys, timeline, sfreq=100, zero=0
    )
    assert [float(task[c]) for c in ("onset", "duration", "clock_duration")] == [1, 3, 6]
    assert missed["correct"] == "0" and "response_time" not in missed
    assert (unplaced["correct"], unplaced["response_time"], unplaced.get("onset")) == (
        "1",
        "0.4000",
        None,
    )


@pytest.mark.parametrize(
    "shown", [{"period": 9}, {"step": 1}, {"end": 1e9}, {"end": -1}, {"key": 3}, {"text": "=1"}]
)
def test_a_report_of_what_cannot_have_been_shown_is_refused(shown):
    session, fine = (
        Session("troxler", PROTOCOLS["troxler"].periods(1, 2, 0), 0, lambda: 5),
        {"period": 0, "start": 1, "end": 2},
    )
    with pytest.raises(ValueError):
        session.answer(json.dumps({"shown": [fine | shown]}).encode())
    assert session.zero is None
    session.answer(json.dumps({"shown": [fine]}).encode())
    assert session.zero == 1


def test_the_files_keep_units_odd_names_and_the_headset_s_faults(tmp_path):
    (tmp_path / "notes.txt").write_text("Not ours")
    labels, units = ("Counter", "Interpolate", "EEG Cz-REF", "T3", "a,b=ü"), ("", "", "mV", "", "g")
    stream = Description(name="x", labels=labels, units=units, sfreq=128)
    values = np.random.default_rng(0).normal(0, 1, (5, 512))
    values[0], values[1] = np.r_[0:300, 302:514] % 128, np.isin(np.arange(512), (255, 256))
    for run in (1, 2):
        files = RecordingFiles(data_set_in(tmp_path, "7"), "7", "ox", identify(stream, [], None))
        for part in np.split(np.arange(512), 2):
            files.append(
                Block(
                    description=stream,
                    values=values[:, part],
                    times=part / 128,
                    first=False,
                    by_arrival=False,
                )
            )
        files.save(files.timeline(), [], {"protocol": "ox"})
        files.close()
        assert (
            files.names.header == tmp_path / f"recorded/sub-7/eeg/sub-7_task-ox_run-{run}_eeg.vhdr"
        )
    raw = read_raw(files.names.header)
    assert (scalp(raw), raw.ch_names[-1], breaks(raw)) == (["Cz", "T7"], "a,b=ü", [300])
    assert [(m.start, m.length) for m in marks_of(raw) if m.is_bad] == [(255, 2)]
    np.testing.assert_allclose(raw.get_data("eeg"), values[2:4] * [[1e-3], [1e-6]], rtol=1e-6)


def record_with_events_in_excel(folder, closed_at):
    """Ten seconds of a session that shows a period in each. Excel opens its table after two."""
    stream = Description(name="x", labels=("Cz", "Pz"), units=("uV", "uV"), sfreq=128)
    now, said, rng = [0.0], [], np.random.default_rng(0)
    session = Session("troxler", PROTOCOLS["troxler"].periods(5, 2, 0), 0, lambda: now[0])
    table = folder / "sub-7/eeg/sub-7_task-troxler_run-1_events.tsv"

    def blocks(excel):
        for second in range(10):
            now[0] = second + 1.0
            shown = {"period": second, "start": second + 0.1, "end": second + 0.9}
            session.answer(json.dumps({"shown": [shown]}).encode())
            if second == 2:
                excel.enter_context(open_in_excel(table))
            if second == closed_at:
                excel.close()
            yield Block(
                description=stream,
                values=rng.normal(0, 10, (2, 128)),
                times=second + np.arange(128) / 128,
                first=not second,
                by_arrival=False,
            )

    with ExitStack() as excel:
        create = partial(RecordingFiles, data_set_in(folder, "7"), "7", "troxler")
        session.record(blocks(excel), create, channels=[], unit=None, say=said.append)
    assert read_raw(session.files.names.header).n_times == 1280
    return table, folder / "sourcedata/sub-7" / table.name, "\n".join(said)


def test_a_recording_goes_on_while_excel_has_its_table_open(tmp_path):
    table, copy, said = record_with_events_in_excel(tmp_path / "a", closed_at=8)
    assert said.count("The recording goes on") == 1 and "Warning" not in said
    assert len(table.read_bytes().splitlines()) == 11 and not copy.exists()

    stale, copy, said = record_with_events_in_excel(tmp_path / "b", closed_at=None)
    assert f"put {copy} in its place" in said
    assert copy.read_bytes() == table.read_bytes() != stale.read_bytes()


def test_no_gaze_is_lost_while_excel_has_it_open(tmp_path):
    stream, path = Description(name="x", labels=("x", "y"), units=("", ""), sfreq=1), tmp_path / "g"

    def blocks():
        for n in range(3):
            block = {"values": np.full((2, 1), 0.5), "times": np.array([n]), "by_arrival": False}
            with open_in_excel(path) if n == 1 else nullcontext():
                yield Block(description=stream, first=not n, **block)

    said = []
    save_gaze(blocks(), lambda: (path, 0.0), said.append, threading.Event())
    assert not any(said) and np.loadtxt(path, skiprows=1)[:, 0].tolist() == [0, 1, 2]


def test_the_heat_map_is_the_paper_s_gaussian():
    gaze = Gaze(np.arange(21) / 10, np.tile([0.251, 0.752], (21, 1)))
    heat = heat_map(looks(gaze, 0, 2, aspect=2), aspect=2)
    rows, columns = np.indices(heat.shape)
    sigma, squared = SIGMA * 180, (rows - 135) ** 2 + (columns - 90) ** 2
    density = np.exp(-squared / (2 * sigma**2)) / (2 * np.pi * sigma**2)
    np.testing.assert_allclose(heat, 2 * density, atol=1e-5)


@pytest.fixture
def stored(tmp_path):
    """A session of synthetic EEG and gaze, as the first format wrote it."""
    return next(
        shutil.copytree(ROOT / "tests/formats/session-1", tmp_path / "site").glob("**/*.vhdr")
    )


def windows(header):
    (review,) = review_site(open_folder(header.parents[2]), None)
    return dict(review.windows)


def write_gaze(path, heading="time,x,y", zero=0, screen=(1, 1), away=(0.9, 0.9), until=16):
    """It leaves the target for the second half of the fixation trial."""
    rows = [
        [zero + t, *np.multiply(away if 4 <= t < 6 else (0.5, 0.5), screen)]
        for t in np.arange(0, until, 0.05)
    ]
    lines = [",".join(f"{value:.4f}" for value in row) for row in rows]
    if ";" in heading:
        lines = [line.replace(",", ";").replace(".", ",") for line in lines]
    path.write_text("\n".join([heading, *lines]).replace("nan", ""))
    return path


def test_a_verdict_can_be_made_and_taken_back(stored, tmp_path):
    events = next(stored.parent.glob("*events.tsv"))
    before, table = events.read_text(), write_gaze(tmp_path / "gaze.csv")
    assert windows(stored) == {"attentive": 3, "inattentive": 4}
    for _ in range(2):
        assert "50% on target, rejected" in command("site", "gaze", stored, table)
    assert windows(stored) == {"inattentive": 4} and events.read_text().count("BAD_gaze") == 1
    assert "100% on target, kept" in command("site", "gaze", stored)
    assert events.read_text() == before


@pytest.mark.parametrize(
    "form, options",
    [
        (
            {"heading": "Timestamp;Gaze X (px);Gaze Y (px)", "zero": STARTED, "screen": (800, 600)},
            [],
        ),
        (
            {"zero": 100, "screen": (1920, 1080), "away": (np.nan, np.nan)},
            ["--offset", -100, "--screen", "1920x1080"],
        ),
    ],
)
def test_gaze_reads_alike_as_trackers_export_it(stored, tmp_path, form, options):
    said = command(
        "site", "gaze", stored, write_gaze(tmp_path / "gaze.csv", **form), *options, "--share", 0.4
    )
    assert "attentive at 5 s: 50% on target, kept" in said


@pytest.mark.parametrize(
    "form, words",
    [
        ({"zero": 500}, "covers no trial"),
        ({"until": 3}, "covers no trial"),
        ({"heading": "a,b,c"}, "no row of headings"),
        ({"screen": (0, 0)}, "no position"),
    ],
)
def test_gaze_that_cannot_judge_changes_nothing(stored, tmp_path, form, words):
    assert words in command(
        "site", "gaze", stored, write_gaze(tmp_path / "gaze.csv", **form), status=2
    )
    assert windows(stored)["attentive"] == 3
