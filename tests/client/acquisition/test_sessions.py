"""Whole sessions: a real outlet, the commands as processes, and Chromium driven by keys."""

import json
import time

import mne
import numpy as np
import pandas as pd
import pytest

from client.analysis.trials import read_trials
from client.dataset.folder import open_folder
from client.dataset.review import review_site
from client.eeg.formats.read import read_raw
from client.inference.live.predictor import causal_predictions
from models.file import load_model
from parties import until
from recordings import INSIGHT, breaks, events
from rig import SFREQ, Headset, Outlet
from sim.run import run_study
from sim.studies import load_study

# A witness that shares nothing with the page's own timing. By the wall clock, each stimulus was
# put up between the start of a frame and the moment when it is seen here.
WITNESS = """
window.seen = []; window.keys = [];
const request = requestAnimationFrame;
window.requestAnimationFrame = (draw) => request(() => { window.frame = Date.now(); draw(); });
new MutationObserver(() => {
  if (!reminder.hidden && !text.className) seen.push([frame, Date.now()]);
}).observe(text, { childList: true });
addEventListener("keydown", () => stage.hidden || keys.push(Date.now()));
"""
SCREEN = "({busy: !reminder.hidden, word: text.className ? '' : text.dataset.ink || text.innerText, n: window.seen?.length, paused: stage.hidden})"
KEYS = {"O": "7", "X": "8", "red": "r", "green": "g", "blue": "b", "yellow": "y"}


def is_ready(browser):
    """A loaded machine can need a few more exchanges before the page knows the clock well."""
    sure = "/to [0-4][.]/.test(document.getElementById('clock').innerText)"
    return browser.js(f"start.ariaDisabled == 'false' && {sure}")


def take_part(browser, headset, is_over):
    """Answers every stimulus rightly, and goes on whenever a starved page pauses."""
    answered = 0

    def look():
        nonlocal answered
        screen = browser.js(SCREEN)
        headset.busy = screen["busy"]
        if screen["paused"] and is_ready(browser):
            browser.press(" ")
        elif screen["word"] in KEYS and screen["n"] > answered:
            answered = screen["n"]
            browser.press(KEYS[screen["word"]])
        return is_over()

    until(look)


def table_of(header):
    return pd.read_csv(header.with_name(header.name.replace("eeg.vhdr", "events.tsv")), sep="\t")


def facts_of(header):
    return json.loads(header.with_suffix(".json").read_text())["fedeeg"]


def check_page(browser, *addresses):
    assert browser.errors == []
    assert [url for url in browser.requests if not url.startswith((*addresses, "data:"))] == []
    assert any(url.endswith("/state") for url in browser.requests)
    browser.clear()


def wall_clock_lead(lsl):
    tries = [(lsl.local_clock(), time.time(), lsl.local_clock()) for _ in range(20)]
    before, wall, _ = min(tries, key=lambda one: one[2] - one[0])
    return wall - before


def check_markers(rig, browser, header):
    """The Timestamp channel gives the stream's own time of the sample under each marker."""
    raw, trials = read_raw(header), table_of(header).dropna(subset="stimulus")
    marked = [start for start, _, label in events(raw) if label.startswith(("word/", "symbol/"))]
    times = raw.get_data("Timestamp")[0, marked] + Headset.zero + wall_clock_lead(rig.lsl)
    seen, keys = (np.array(browser.js(name)) / 1000 for name in ("seen", "keys"))
    assert len(times) == len(trials) >= 2
    errors = (
        np.maximum(seen[:, 0] - times[:, None], times[:, None] - seen[:, 1]).clip(0).min(axis=1)
    )
    print(f"Markers were at most {1000 * errors.max():.1f} ms off.")
    assert errors.max() < 0.02
    # A key is stamped when it is pressed, and reaches the witness some time after.
    answered = trials.response_time.notna().to_numpy()
    pressed = (times + trials.response_time)[answered]
    assert answered.any() and (trials.correct[answered] == 1).all()
    assert all(trials.response_time[answered] > 0)
    assert all(-0.02 < keys[abs(keys - one).argmin()] - one < 1 for one in pressed)


def test_record_train_and_run_live(rig, browser, tmp_path):
    site, headset = tmp_path / "class", rig.plug(Headset())
    for subject, protocol, seconds in (("01", "stroop", 5), ("02", "ox", 6)):
        recorder = rig.run(
            "record", protocol, site, "--subject", subject, "--blocks", 1, "--seconds", seconds
        )
        browser.open(recorder.address())
        browser.js(WITNESS)
        take_part(browser, headset, lambda: "Finished" in browser.text("status"))
        assert recorder.wait(120) == 0
        (header,) = site.glob(f"sub-{subject}/eeg/*.vhdr")
        assert facts_of(header)["complete"] and "Windows of 2 s" in recorder.said()
        check_markers(rig, browser, header)
        trials = read_trials(next(header.parent.glob("*events.tsv")))
        assert any(trial.response_time and trial.correct for trial in trials)
        check_page(browser, recorder.address())
    headset.close()

    simulation = {"dataset": "folder", "data": str(site), "protocol": "holdout", "sites": 1}
    tables = {
        "model": {"name": "tangent"},
        "signal": {"window": 1.0, "step": 0.25, "alignment": "none"},
        "simulation": simulation | {"test_subjects": ["02"], "arms": ["federated"]},
    }
    results = run_study(load_study(None, tables), tmp_path / "run", jobs=1)
    assert results["classes"] == ["rest", "task"]
    assert results["arms"]["federated"]["balanced_accuracy"] > 0.7

    model, log = tmp_path / "run/model.safetensors", tmp_path / "log.csv"
    live = rig.run("live", model, "--publish", "attention", "--out", log)
    browser.open(live.address())
    inlet = rig.lsl.StreamInlet(
        until(lambda: rig.lsl.resolve_byprop("name", "attention", 1, 1))[0], recover=False
    )
    assert inlet.info(60).get_channel_labels() == ["p_rest", "p_task", "usable"]

    def shows(verdict, published):
        until(lambda: browser.text("verdict") == verdict)
        inlet.flush()
        until(lambda: (sample := inlet.pull_sample(1)[0]) and published(*sample))
        assert ("%" in browser.text("bars")) == (verdict in ("rest", "task"))

    def nothing(rest, task, usable):
        return np.isnan([rest, task]).all() and usable == 0

    shows("Waiting", nothing)
    headset = rig.plug(Headset())
    shows("rest", lambda rest, task, usable: rest > task and usable == 1)
    assert browser.text("channels").split()[::3] == INSIGHT
    headset.unplugged = True
    shows("Bad signal", nothing)
    assert "flat" in browser.text("channels")
    headset.unplugged, headset.busy = False, True
    shows("task", lambda rest, task, usable: task > rest)
    headset.close()
    shows("No signal", nothing)
    rows = pd.read_csv(log)
    rig.plug(Headset())
    shows("rest", lambda rest, task, usable: rest > task)
    browser.press("f")
    until(lambda: browser.js("Boolean(document.fullscreenElement)"))
    live.terminate()  # as Ctrl-C, which a background job ignores
    assert live.wait(120) == 130
    until(lambda: browser.text("verdict") == "Stopped")
    check_page(browser, live.address())

    sent = np.array(headset.sent, float).T[3:8] * 1e-6
    raw = mne.io.RawArray(sent, mne.create_info(INSIGHT, SFREQ, "eeg"), verbose="error")
    offline = list(causal_predictions(load_model(model), raw, "sent"))[: len(rows)]
    assert set(rows.label.fillna("")) == {"rest", "task", ""}
    np.testing.assert_allclose(rows.onset, [p.window.onset for p in offline], atol=0.004)
    wanted = [[np.nan] * 2 if p.probabilities is None else p.probabilities for p in offline]
    np.testing.assert_allclose(rows[["p_rest", "p_task"]], wanted, atol=1e-6)


class WanderingEyes(Outlet):
    def sample(self, n, taken):
        return [0.5 + 0.4 * np.cos(3 * taken), 0.5 + 0.4 * np.sin(3 * taken)]


def test_a_session_survives_a_pause_and_a_lost_stream_and_judges_the_gaze(rig, browser, tmp_path):
    headset = rig.plug(Headset())
    rig.plug(WanderingEyes("eyes", "Gaze", ["x", "y"], 60))
    recorder = rig.run(
        "record", "troxler", tmp_path / "site", "--subject", "7", "--seconds", 3, "--gaze", "eyes"
    )
    browser.open(recorder.address())
    until(lambda: "Gaze is arriving" in recorder.said())
    take_part(
        browser,
        headset,
        lambda: browser.js("Boolean(document.fullscreenElement) && text.innerText == 'Rest'"),
    )
    browser.press("Escape")
    until(lambda: "Paused" in browser.text("status"))
    take_part(browser, headset, lambda: browser.js("!ring.hidden && !stage.hidden"))
    headset.close()
    until(lambda: "has stopped" in browser.text("status") and browser.js("stage.hidden"))
    headset = rig.plug(Headset())
    take_part(browser, headset, lambda: "Finished" in browser.text("status"))
    assert recorder.wait(120) == 0
    check_page(browser, recorder.address())

    (review,) = review_site(open_folder(tmp_path / "site"), None)
    (gap,) = breaks(review.raw)
    assert np.diff(review.raw.get_data("Timestamp")[0]).argmax() == gap - 1
    assert "0% on target, rejected" in recorder.said() and list(tmp_path.glob("site/**/*gaze.png"))
    assert list(review.windows) == ["inattentive"] and review.plan.dropped["marked bad"]
    assert review.recording.spans[-1].onset > gap / SFREQ
    assert review.recording.spans[-1].duration == pytest.approx(3, abs=1)


def test_a_killed_recorder_leaves_a_labelled_recording(rig, browser, tmp_path):
    site, headset = tmp_path / "site", rig.plug(Headset())
    recorder = rig.run("record", "stroop", site, "--subject", "7", "--seconds", 60)
    browser.open(recorder.address())
    browser.js(WITNESS)

    def saved():
        tables = map(table_of, site.glob("**/*.vhdr"))
        return any((table.duration[table.trial_type == "task"] > 2.2).any() for table in tables)

    take_part(browser, headset, saved)
    recorder.kill()
    until(lambda: "has ended" in browser.text("status") and browser.js("stage.hidden"))
    check_page(browser, recorder.address())
    (review,) = review_site(open_folder(site), None)
    assert review.problem is None and review.windows["task"] >= 1
    (header,) = site.glob("**/*.vhdr")
    assert not facts_of(header)["complete"]
    # MNE reads it too, and finds exactly what was sent.
    stored = np.float32(mne.io.read_raw_brainvision(header, verbose="error").get_data().T * 1e6)
    sent = np.array(headset.sent)
    first = abs(sent[:, 0] - stored[0, 0]).argmin()
    np.testing.assert_array_equal(stored, sent[first : first + len(stored)])
