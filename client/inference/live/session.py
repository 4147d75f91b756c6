"""Running a model on a stream, and telling the page, the log and other programs."""

import csv
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from client.acquisition.stream import Chunk, Marker, chunks_of
from client.inference.live.display import GRACE, Display
from client.inference.live.predictor import Prediction, Predictor
from fedeeg.aliases import Say
from fedeeg.text import inert

Publish = Callable[[np.ndarray | None, float], None]

FORMAT = 1  # of the log
_REPLAY_CHUNK = 0.125  # seconds
_LATE = "The samples arrive late, or this computer cannot keep up."
_SURE = "The model now tells this person's states apart. Only labels can show that it is right."


def replayed(recordings: Sequence[tuple[str, mne.io.BaseRaw]], speed: float) -> Iterator[Chunk]:
    """Each in turn under its name, on one clock."""
    start, shift = time.monotonic(), 0.0
    for name, raw in recordings:
        for chunk in chunks_of(raw, name, seconds=min(_REPLAY_CHUNK * max(speed, 1), 1)):
            markers = [replace(marker, time=marker.time + shift) for marker in chunk.markers]
            time.sleep(max(start + (chunk.times[-1] + shift) / speed - time.monotonic(), 0))
            paused = time.monotonic()
            yield replace(chunk, times=chunk.times + shift, markers=markers)
            if (held_up := time.monotonic() - paused) > GRACE:  # as by a calibration
                start += held_up
        shift += raw.duration


def predictions(
    items: Iterable[Chunk | str | None],
    predictor: Predictor,
    display: Display,
    *,
    publish: Publish,
    clock: Callable[[], float],
    is_replay: bool,
    calibrated_only: bool = False,
    say: Say,
) -> Iterator[tuple[float, Prediction]]:
    """Each with its onset, in seconds from the first sample. `clock` is a real stream's own.

    An uncalibrated model's guesses are never shown. They are published, unless `calibrated_only`.
    """
    zero, published, told, doubt, guide = None, clock(), "", "", predictor.guide
    source, calibrated, markers = "", not guide or guide.is_calibrated, list[Marker]()
    for item in items:
        if guide and (isinstance(item, str) or (item and item.layout.name != source)):
            guide.pause()
        if isinstance(item, str):
            display.blank("waiting" if zero is None else "lost", item)
            if told != item:
                say(told := item)
        elif item is not None:
            zero = item.times[0] if zero is None else zero
            if source != item.layout.name or told:
                predictor.expect(item.layout)
                source, told = item.layout.name, ""
                say(f"{source}: {len(item.layout.channels)} channels at {item.layout.sfreq:g} Hz.")
            if item.after_gap or display.state == "waiting":
                display.blank("filling", "Collecting the first window.")
            for marker in item.markers:
                display.mark(marker, age=0 if is_replay else max(clock() - marker.time, 0))
                markers.append(replace(marker, time=marker.time - zero))
            for prediction in predictor.feed(item):
                published, shown, sent = clock(), prediction, prediction.probabilities
                is_calibrating = bool(guide and guide.is_under_way)
                if not prediction.calibrated:
                    shown = replace(prediction, probabilities=None)
                    sent = None if is_calibrating or calibrated_only else sent
                age = 0 if is_replay else max(published - prediction.window.end, 0)
                if age < GRACE:
                    display.show(shown, source, age=age)
                    publish(sent, published - age)
                else:
                    display.blank("lost", _LATE)
                    publish(None, published)
                    if guide:  # these samples are from before the person was asked
                        guide.pause()
                if calibrated != prediction.calibrated:
                    calibrated, doubt = prediction.calibrated, ""
                    say("Calibrated." if calibrated else "Not calibrated.")
                if doubt != prediction.doubt and not is_calibrating:
                    say((doubt := prediction.doubt) or _SURE)
                yield prediction.window.onset - zero, replace(prediction, markers=markers)
                markers = []
        # A listener that holds the last value must not be left with an old prediction.
        is_fresh = display.state in ("ok", "bad", "withheld")
        if not is_fresh and clock() - published >= predictor.signal.step:
            publish(None, published := clock())


def write_log(path: Path, classes: Sequence[str], made: Iterable[tuple[float, Prediction]]) -> None:
    """Each row is written as it is made, so that no way of stopping loses one."""
    with path.open("x", buffering=1, encoding="utf-8", newline="") as file:
        rows = csv.writer(file, lineterminator="\n")
        try:
            for n, (onset, prediction) in enumerate(made):
                if n == 0:
                    chances = (f"p_{name}" for name in classes)
                    last = ["problem", "format", "unsure", "calibrated", "markers"]
                    rows.writerow(["onset", "usable", "label", *chances, *last])
                cells = [False, "", *[""] * len(classes)]
                if (known := prediction.probabilities) is not None:
                    cells = [
                        True,
                        inert(classes[int(known.argmax())]),
                        *map("{:.8f}".format, known),
                    ]
                cells += [prediction.window.problem, FORMAT, bool(prediction.doubt)]
                markers = "; ".join(f"{m.time:.3f} {m.shown}" for m in prediction.markers)
                cells += [prediction.calibrated, inert(markers)]
                rows.writerow([round(onset, 6), *cells])
        finally:
            if not file.tell():  # an empty log would only block the next attempt
                file.close()
                path.unlink()
