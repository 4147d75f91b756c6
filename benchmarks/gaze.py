"""Webcam gaze on a drawn face: its error, and what the tracker does to the stimuli's timing.

It records the O/X task in headless Chromium, once without the tracker and once with it.
"""

import argparse
import itertools
import os
import runpy
import sys
import tempfile
import time
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

_TESTS = Path(__file__).parents[1] / "tests"
# None is a point of the calibration or its check.
_POINTS = list(itertools.product((0.2, 0.4, 0.6, 0.8), (0.2, 0.45, 0.8)))
_FRAMES = """
window.drawn = [];
const tick = () => { if (!stage.hidden) drawn.push(performance.now()); request(tick); };
request(tick);
"""


def _session(folder: Path, seconds: int, *, tracked: bool) -> None:
    """The rig, the witness and the markers' check are those of the tests."""
    rig, webcam = import_module("rig"), import_module("webcam")
    tools: dict[str, Any] = runpy.run_path(str(_TESTS / "client/acquisition/test_sessions.py"))
    camera, site = webcam.Camera(folder / "camera.y4m"), folder / "site"
    flags = *camera.flags, "--use-fake-ui-for-media-stream"
    with rig.Rig(folder) as bench, rig.chromium(folder / "profile", *flags) as browser:
        headset = bench.plug(rig.Headset())
        options = "--subject", 1, "--blocks", 1, "--seconds", seconds
        recorder = bench.run("record", "ox", site, *options, *["--gaze", "webcam"] * tracked)
        browser.open(recorder.address())
        if tracked:
            for point in _POINTS:
                camera.picture(point)
            camera.calibrate(browser)
        browser.js(tools["WITNESS"] + _FRAMES)
        browser.call("Performance.enable", timeDomain="threadTicks")

        def is_over() -> bool:
            if tracked:
                camera.show(_POINTS[int(time.monotonic() / 1.5) % len(_POINTS)])
            if browser.js("stage.hidden && start.ariaDisabled == 'false'"):
                browser.press(" ")  # as a user would, however well the page knows the clock
            return browser.js("text.innerText") == "STOP"

        tools["take_part"](browser, headset, is_over)
        used = {m["name"]: m["value"] for m in browser.call("Performance.getMetrics")["metrics"]}
        browser.press("Escape")
        browser.press("q")
        recorder.wait(120)
        (header,) = site.glob("**/*.vhdr")
        onsets = tools["table_of"](header).dropna(subset="stimulus").clock_onset.to_numpy()
        late = 1000 * (onsets - onsets[0] - 2 * np.arange(len(onsets)))
        gaps = np.diff(browser.js("drawn"))
        print(f"{'With' if tracked else 'Without'} the tracker, {len(onsets)} stimuli:")
        print(f"They came at most {abs(late).max():.1f} ms from their planned times.")
        print(
            f"Of {len(gaps)} frames, {(gaps > 25).sum()} took over 25 ms, "
            f"and the longest {gaps.max():.1f} ms."
        )
        print(f"The page's thread worked {1000 * used['TaskDuration'] / len(gaps):.2f} ms a frame.")
        if tracked:
            (saved,) = site.glob("**/*gaze.tsv")
            misses, rows = (
                camera.misses(saved, tools["facts_of"](header)),
                np.loadtxt(saved, skiprows=1),
            )
            print(
                f"At {1 / np.median(np.diff(rows[:, 0])):.1f} pictures a second, the check's error "
                f"was {np.nanmax(rows[:, 3]):.3f} screen heights. At other points it was "
                f"{np.sqrt(np.nanmean(misses**2)):.3f}, and at most {np.nanmax(misses):.3f}, in "
                f"{len(misses)} pictures, of which {np.isnan(misses).sum()} gave no position."
            )
        tools["check_markers"](bench, browser, header)  # it prints them, and fails over 20 ms
        for log in folder.glob("log-*"):
            log.write_text("")  # or the rig would print it among the figures


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.gaze", description=__doc__)
    parser.add_argument("--seconds", type=int, default=20, help="of the task, at most 100")
    seconds = parser.parse_args().seconds
    sys.path.insert(0, str(_TESTS))
    import_module("webcam").require_face_model()
    for tracked in (False, True):
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            _session(Path(folder), seconds, tracked=tracked)
    if hasattr(os, "getloadavg"):
        print(f"The load was {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores.")


if __name__ == "__main__":
    main()
