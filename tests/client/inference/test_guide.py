"""A new person's calibration on the live page."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from client.acquisition.stream import chunks_of
from client.eeg.formats.read import read_raw
from client.inference.live.display import Display
from client.inference.live.doubt import Doubter
from client.inference.live.guide import Guide
from client.inference.live.predictor import Predictor
from client.inference.live.run import answer
from client.inference.live.session import predictions
from client.inference.model import open_model
from connectors import marker_outlet
from parties import command, until
from rig import Outlet, Rig, chromium, lsl


class Sitting:
    """Live use's loop, with a person at the headset and somebody at the page."""

    def __init__(self, path, signal, *, calibrated_only=True):
        model = open_model(path)
        self.guide, self.display, self.signal = Guide(model), Display(1), signal
        self.published, self.now, self.lag, self.items = [], 0, 0, []
        self.made = predictions(
            iter(lambda: self.items.pop(0), ...),
            Predictor(model.saved, Doubter(model), self.guide),
            self.display,
            publish=lambda probabilities, time: self.published.append(probabilities),
            clock=lambda: self.now + self.lag,
            is_replay=False,
            say=print,
            calibrated_only=calibrated_only,
        )
        self.hear("rest", 3)

    def press(self, **request):
        return answer(self.display, self.guide, json.dumps(request).encode())

    def hear(self, state, seconds):
        """The labels that were published meanwhile."""
        self.published.clear()
        for _ in range(seconds):
            chunk = next(self.signal["rest" if state == "flat" else state])
            times = self.now + np.arange(1, 129) / 128
            samples = chunk.samples * (state != "flat")
            self.items.append(replace(chunk, samples=samples, times=times, after_gap=False))
            self.now += 1
            if self.now > 1:
                self.last = next(self.made)[1]
        return [None if one is None else int(one.argmax()) for one in self.published]

    def calibrate(self, *states):
        for label, state in enumerate(states):
            self.press(begin=label)
            assert set(self.hear(state, 23)) == {None}
        self.hear(states[-1], 1)


@pytest.fixture
def signal(record, tmp_path):
    paths = {s: record(tmp_path / f"{s}.fif", s, seconds=120, seed=ord(s[0])) for s in ("rest", "task")}  # fmt: skip
    return {state: chunks_of(read_raw(path), "x", seconds=1) for state, path in paths.items()}


def test_nothing_is_published_until_the_person_is_calibrated(model, signal):
    sitting = Sitting(model, signal)
    assert set(sitting.hear("task", 3)) == {None} and not sitting.last.calibrated
    page = sitting.press()
    assert (page["state"], page["probabilities"]) == ("withheld", None) and page["channels"]
    sitting.calibrate("rest", "task")
    assert sitting.last.calibrated and not sitting.last.doubt
    assert sitting.hear("rest", 8)[1:] == [0] * 7 and sitting.hear("task", 8)[1:] == [1] * 7

    page = sitting.press(reset=True)
    assert (page["state"], page["history"], page["guide"]["calibrated"]) == ("withheld", [], False)
    assert set(sitting.hear("rest", 3)) == {None} and sitting.last.doubt


def test_only_good_signal_from_after_the_press_counts(model, signal):
    sitting = Sitting(model, signal)

    def progress(**request):
        guide = sitting.press(**request)["guide"]
        return guide["stage"], round(19 * guide["share"])

    assert progress(begin=1) == ("ready", 0)  # out of turn
    assert progress(begin=0) == ("settling", 0)
    sitting.hear("rest", 8)
    assert progress() == ("collecting", 4)
    sitting.hear("flat", 4)
    assert progress() == ("collecting", 4)
    sitting.items.append("The stream has stopped.")
    sitting.hear("rest", 3)
    assert progress() == ("ready", 4) and "interrupted" in sitting.press()["guide"]["note"]
    sitting.press(begin=0)
    sitting.lag = 10
    sitting.hear("rest", 8)
    assert progress(begin=0) == ("ready", 4)
    for request in ({"begin": -1}, {"model": "other"}):
        with pytest.raises(ValueError):
            sitting.press(**request)


def test_guesses_are_published_by_default_and_never_shown(model, signal):
    sitting = Sitting(model, signal, calibrated_only=False)
    assert None not in sitting.hear("task", 3) and sitting.press()["probabilities"] is None
    sitting.calibrate("rest", "task")


def test_replays_follow_each_other_and_the_log_marks_guesses(model, record, tmp_path):
    paths = [record(tmp_path / f"{state}.fif", state, seconds=4) for state in ("rest", "task")]
    log = tmp_path / "log.csv"
    replays = [word for path in paths for word in ("--replay", path)]
    assert "Not calibrated" in command("site", "live", model, *replays, "--speed", "inf", "--out", log)  # fmt: skip
    rows = pd.read_csv(log)
    assert rows.onset.tolist() == [0, 1, 2, 4, 5, 6] and not rows.calibrated.any()
    assert rows.markers.dropna().to_dict() == {0: "0.000 rest", 3: "4.000 task"}


class Person(Outlet):
    """Sends eight times as fast as its rate says, so that a calibration is soon over."""

    rests, rng = True, np.random.default_rng(0)

    def __init__(self):
        super().__init__("cap", "EEG", ["F3", "F4", "Pz", "O1", "O2"], 128)

    def run(self):
        until(lambda: self.outlet.have_consumers() or self.closing.is_set())
        n, start = 0, None
        while not self.closing.wait(1 / 32):
            start = start or lsl().local_clock()
            values = self.rng.normal(0, 10, (32, 5))
            values[:, 3:] += 14 * self.rests * np.sin(np.pi * np.c_[n : n + 32] * 20 / 128)
            n += 32
            self.outlet.push_chunk(values.tolist(), start + n / 128)


def test_the_page_guides_the_calibration(model, tmp_path):
    with Rig(tmp_path) as rig, chromium(tmp_path / "profile") as browser:
        person, program = rig.plug(Person()), marker_outlet("stimuli")
        live = rig.run("live", model, "--publish", "attention", "--calibrated-only", "--out", tmp_path / "log.csv")  # fmt: skip
        browser.open(live.address())
        found = until(lambda: rig.lsl.resolve_byprop("name", "attention", 1, 1))
        inlet = rig.lsl.StreamInlet(found[0], recover=False)
        until(lambda: browser.text("verdict") == "Not calibrated")
        assert "%" not in browser.text("bars")
        assert np.array_equal(inlet.pull_sample(120)[0], [np.nan, np.nan, 0], equal_nan=True)
        until(lambda: "Listening" in live.said())
        program.push_sample(["<b>go</b>"])
        until(lambda: "<b>go</b>" in browser.text("markers"))

        for name in ("rest", "task"):
            until(lambda name=name: f"begin “{name}”" in browser.text("prompt"))
            person.rests = name == "rest"
            browser.press(" ")
        until(lambda: "Calibrated on 20 s" in browser.text("prompt"))
        for name in ("rest", "task"):
            person.rests = name == "rest"
            until(lambda name=name: browser.text("verdict") == name)
        assert browser.js("unsure.hidden")
        inlet.flush()
        assert inlet.pull_sample(120)[0][2] == 1
        browser.js("document.getElementById('reset').click()")
        until(lambda: browser.text("verdict") == "Not calibrated")
        assert browser.errors == []
    rows = pd.read_csv(tmp_path / "log.csv")
    assert set(rows.calibrated) == {False, True} and rows.markers.str.contains("<b>go").any()
