"""Amplifiers' counters, triggers and marker streams, in the recorder and live."""

import json
import threading
import time
from contextlib import closing, contextmanager
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from client.acquisition.lsl.headset import eeg_chunks, identify
from client.acquisition.lsl.inlet import Block, Description, follow
from client.acquisition.lsl.markers import listening
from client.acquisition.record import run_capture
from client.acquisition.recorder.files import RecordingFiles, data_set_in
from client.acquisition.recorder.markers import MarkerLog
from client.acquisition.recorder.protocols import PROTOCOLS
from client.acquisition.recorder.session import Session
from client.acquisition.stream import Marker, StreamOptions
from client.dataset.folder import open_folder
from client.dataset.review import review_site
from client.eeg.formats.read import read_raw
from connectors import CONNECTORS, LOST, PULSES, SCALP, SECONDS, marker_outlet, play
from fedeeg.text import tidy
from parties import ROOT, until
from recordings import breaks, events, scalp
from rig import Headset, lsl


@contextmanager
def playing(connector):
    said, done = [], threading.Event()
    thread = threading.Thread(target=play, args=[connector, said, done])
    thread.start()
    try:
        yield said
    finally:
        done.set()
        thread.join()


def expected(connector):
    """Each trigger's sample and code, and the breaks. Without a counter, 80 ms prove nothing."""
    numbers, *_ = connector.samples()
    *triggers, gap = np.searchsorted(numbers, np.round(np.r_[[*PULSES], LOST[1]] * connector.sfreq))
    counts = any("Counter" in label for label in connector.labels)
    return list(zip(triggers, map(str, PULSES.values()), strict=True)), [gap] * counts


@pytest.mark.parametrize("connector", CONNECTORS.values(), ids=CONNECTORS)
def test_a_recording_has_the_connector_s_events_and_breaks(connector, tmp_path):
    with playing(connector) as said:
        wanted, minutes = StreamOptions(connector.source_id), (SECONDS - 0.1) / 60
        run_capture(tmp_path, "7", wanted, task="free", minutes=minutes, say=said.append)
    raw = read_raw(next(tmp_path.glob("sub-7/eeg/*.vhdr")))
    assert ([(at, code) for at, _, code in events(raw)], breaks(raw)) == expected(connector)
    assert scalp(raw) == SCALP and raw.get_data("eeg").std() == pytest.approx(2e-5, rel=0.1)
    assert "Markers: '1' × 2, '12' × 1." in said


@pytest.mark.parametrize("connector", CONNECTORS.values(), ids=CONNECTORS)
def test_live_use_has_them_too(connector):
    chunks, (triggers, gaps) = [], expected(connector)
    with (
        playing(connector) as said,
        closing(follow(lsl(), connector.name, "EEG")) as blocks,
        listening(lsl(), (), said.append) as listener,
    ):
        for item in eeg_chunks(blocks, (), None, listener.take):
            chunks += [item] * hasattr(item, "samples")
            if sum(len(chunk.times) for chunk in chunks) == len(connector.samples()[0]):
                break
    times = np.concatenate([chunk.times for chunk in chunks])
    starts = [np.searchsorted(times, chunk.times[0]) for chunk in chunks if chunk.after_gap]
    markers = sorted(marker for chunk in chunks for marker in chunk.markers)
    assert [(abs(times - m.time).argmin(), m.text) for m in markers] == triggers
    assert starts == [0, *gaps]


def test_a_stored_capture_reads_as_it_did():
    raw = read_raw(next((ROOT / "tests/formats/capture-1").glob("**/*.vhdr")))
    assert (events(raw), breaks(raw)) == ([(100, 0, "1"), (200, 0, "12"), (480, 0, "1")], [300])


def test_every_kind_of_marker_stream_is_heard():
    said, heard = [], []
    with listening(lsl(), (), said.append) as listener:
        words, codes = marker_outlet("PsychoPy", kind="stim"), marker_outlet("codes", form="int32")
        sampled = marker_outlet("port", form="float32", sfreq=10)
        labels = ("MarkerTime", "MarkerValue", "CurrentTime")
        timed = marker_outlet("timed", form="double64", labels=labels)
        unwanted = marker_outlet("LiveAmpSN-1-STESync"), marker_outlet("a", kind="x", form="int8")
        until(lambda: len(said) == 4)
        now = lsl().local_clock()
        for text in ("0", "", b"Augen ge\xf6ffnet\n"):
            words.push_sample([text], now)
        codes.push_sample([-4], 1.8e9)
        for n, value in enumerate([0, 0, 5, 5, 5, 2.5]):
            sampled.push_sample([value], now + n / 10)
        timed.push_sample([1.8e9, 9, 1.8e9], now)
        until(lambda: heard.extend(listener.take()) or len(heard) >= 7)
        assert not any(outlet.have_consumers() for outlet in unwanted)
    assert sorted(m.text for m in heard) == ["-4", "0", "0", "2.5", "5", "9", "Augen geöffnet"]
    times = {marker.text: marker.time - now for marker in heard}
    assert times["5"] == pytest.approx(0.2, abs=0.02) and -0.02 < times["-4"] < 120
    assert "the stamps of codes are not on LSL's clock" in said[-1]
    with listening(lsl(), ["psychopy", "typo"], said.append):
        until(lambda: "PsychoPy" in said[-1])
    assert said[-1] == "Warning: the marker stream typo was never found. Check its name."


def test_a_program_that_waits_for_a_listener_loses_no_marker_and_may_start_again():
    said, heard = [], []
    with listening(lsl(), (), said.append) as listener:
        for run in (1, 2):
            program = marker_outlet("program")
            assert program.wait_for_consumers(120)
            time.sleep(0.2)  # liblsl reports a listener just before it serves it
            program.push_sample([f"run {run}"])
            until(lambda run=run: heard.extend(listener.take()) or len(heard) == run)
            del program
            until(lambda: said[-1] == "The marker stream program has ended.")
    assert [marker.text for marker in heard] == ["run 1", "run 2"]


def test_a_lab_s_own_program_labels_a_recording_that_ctrl_c_ends(rig, tmp_path):
    site, headset = tmp_path / "site", rig.plug(Headset())
    recorder = rig.run("capture", site, "--subject", "7", "--task", "eyes")
    until(lambda: "Recording to" in recorder.said())
    program = marker_outlet("my experiment")
    until(lambda: "my experiment" in recorder.said())
    onsets = {"go": 0, "Patient: Ann Other": 0.5, "halt": 2.25}
    start = lsl().local_clock()
    for text, onset in onsets.items():
        program.push_sample([text], start + onset)
    until(lambda: headset.times[-1] > start + 2.5 and "'halt'" in recorder.said())
    (table,) = site.glob("sub-7/eeg/sub-7_task-eyes_run-1_events.tsv")
    until(lambda: pd.read_csv(table, sep="\t").onset.notna().sum() == 3)
    recorder.terminate()  # as Ctrl-C, which a background job ignores
    assert recorder.wait(120) == 0 and "Other" not in recorder.said()

    (site / "site.toml").write_text('[markers]\ngo = "task"\nhalt = ""')
    (review,) = review_site(open_folder(site), None)
    assert review.problem is None and dict(review.windows) == {"task": 1}
    marked = review.raw.get_data("Timestamp")[0, [at for at, *_ in events(review.raw)]]
    np.testing.assert_allclose(marked + Headset.zero - start, [*onsets.values()], atol=0.02)


STREAM = Description(name="x", labels=("Cz", "Pz", "DeviceTrigger"), units=("",) * 3, sfreq=100)


def block_of(numbers, triggers=(), stream=STREAM):
    values = np.random.default_rng(0).normal(0, 20, (3, len(numbers)))
    values[2] = np.where(np.isin(numbers, triggers), 3, -1)
    first = not numbers[0]
    return Block(description=stream, values=values, times=numbers / 100, first=first, by_arrival=False)  # fmt: skip


def saved(folder, numbers, markers):
    with closing(RecordingFiles(data_set_in(folder, "7"), "7", "a", identify(STREAM, [], None))) as files:  # fmt: skip
        log = MarkerLog(lambda: markers, print)
        log.hear(files.append(block_of(numbers)))
        files.save(files.timeline(), log.rows(files.timeline(), sfreq=100, zero=0, prefix=""), {})
    return files.names


@settings(max_examples=25)
@given(st.lists(st.text("a1 =+-@\"',;|\t/é{", min_size=1).map(tidy).filter(bool), max_size=4))
@example(['{"side": "left", "n": 2}', "=1+1", "-4", "+", '"', "'=1"])
def test_any_text_comes_back_as_sent_and_is_no_formula(tmp_path_factory, texts):
    markers = [Marker(n / 10, text) for n, text in enumerate(texts)]
    names = saved(tmp_path_factory.mktemp("site"), np.arange(100), markers)
    assert events(read_raw(names.header)) == [(10 * n, 0, text) for n, text in enumerate(texts)]
    cells = pd.read_csv(names.beside("events.tsv"), sep="\t", dtype=str).trial_type
    assert not cells.str.match(r"[=@]|[-+].*[^\d.]").any()


def test_a_class_that_began_in_a_gap_begins_at_its_end(tmp_path):
    sent = {0.5: "rest", 3.2: "task", 3.4: "rest", 3.6: "task", 99: "rest"}
    names = saved(tmp_path, np.r_[0:300, 400:800], [Marker(*one) for one in sent.items()])
    assert events(read_raw(names.header)) == [(50, 0, "rest"), (300, 0, "rest"), (301, 0, "task")]
    assert len(pd.read_csv(names.beside("events.tsv"), sep="\t")) == len(sent)
    (review,) = review_site(open_folder(tmp_path), None)
    assert dict(review.windows) == {"rest": 1, "task": 2}


def test_markers_during_a_protocol_are_events_and_no_classes(tmp_path):
    session = Session("ox", PROTOCOLS["ox"].periods(1, 6, 0), 0, lambda: 9)
    session.answer(json.dumps({"shown": [{"period": 1, "start": 1, "end": 7}]}).encode())
    sent = [Marker(4, "left")]
    session.markers = MarkerLog(lambda: [sent.pop() for _ in sent[:1]], print)
    create = partial(RecordingFiles, data_set_in(tmp_path, "7"), "7", "ox")
    session.record([block_of(np.arange(800), [250])], create, channels=[], unit=None, say=print)
    (review,) = review_site(open_folder(tmp_path), None)
    assert events(review.raw) == [(100, 600, "task"), (250, 0, "3"), (400, 0, "marker/left")]
    assert dict(review.windows) == {"task": 5}


def test_naming_the_electrodes_keeps_the_counter_and_the_triggers():
    stream = Description(name="x", labels=("1", "SampleCounter", "Markers"), units=("",) * 3, sfreq=100)  # fmt: skip
    block = block_of(np.arange(200), [20, 21], stream)
    block.values[1] = np.r_[0:150, 151:201]
    first, second = eeg_chunks(iter([block]), ["Cz", "-", "-"], None)
    assert (first.markers, len(first.times), second.after_gap) == ([Marker(0.2, "3")], 150, True)


def test_a_trigger_input_that_was_left_open_falls_silent():
    blocks = [block_of(np.arange(200) + 200 * n) for n in range(2)]
    for block in blocks:
        block.values[2] = block.values[0]
    assert not list(eeg_chunks(iter(blocks), (), None))[1].markers
