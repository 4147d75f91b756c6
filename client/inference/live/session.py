"""Running a model on a stream, and telling the page, the log and other programs."""

import csv
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import mne
import numpy as np

from client.acquisition.stream import Chunk, chunks_of
from client.inference.live.display import GRACE, Display
from client.inference.live.predictor import Prediction, Predictor
from fedeeg.aliases import Say
from fedeeg.text import inert

Publish = Callable[[np.ndarray | None, float], None]

FORMAT = 1  # of the log
_REPLAY_CHUNK = 0.125  # seconds
_LATE = "The samples arrive late, or this computer cannot keep up."
_SURE = "The model now tells this person's states apart. Only labels can show that it is right."


def replayed(raw: mne.io.BaseRaw, name: str, speed: float) -> Iterator[Chunk]:
    start = time.monotonic()
    for chunk in chunks_of(raw, name, seconds=min(_REPLAY_CHUNK * max(speed, 1), 1)):
        time.sleep(max(start + chunk.times[-1] / speed - time.monotonic(), 0))
        yield chunk


def predictions(
    items: Iterable[Chunk | str | None],
    predictor: Predictor,
    display: Display,
    *,
    publish: Publish,
    clock: Callable[[], float],
    is_replay: bool,
    say: Say,
) -> Iterator[tuple[float, Prediction]]:
    """Each with its onset, in seconds from the first sample. `clock` is a real stream's own."""
    zero, published, told, doubt = None, clock(), "", ""
    for item in items:
        if isinstance(item, str):
            display.blank("waiting" if zero is None else "lost", item)
            if told != item:
                say(told := item)
        elif item is not None:
            zero, source = item.times[0] if zero is None else zero, item.layout.name
            if display.state == "waiting" or told:
                predictor.expect(item.layout)
                say(f"{source}: {len(item.layout.channels)} channels at {item.layout.sfreq:g} Hz.")
                told = ""
            if item.after_gap or display.state == "waiting":
                display.blank("filling", "Collecting the first window.")
            for prediction in predictor.feed(item):
                published = clock()
                age = 0 if is_replay else max(published - prediction.window.end, 0)
                if age < GRACE:
                    display.show(prediction, source, age=age)
                    publish(prediction.probabilities, published - age)
                else:
                    display.blank("lost", _LATE)
                    publish(None, published)
                if doubt != prediction.doubt:
                    say((doubt := prediction.doubt) or _SURE)
                yield prediction.window.onset - zero, prediction
        # A listener that holds the last value must not be left with an old prediction.
        if display.state not in ("ok", "bad") and clock() - published >= predictor.signal.step:
            publish(None, published := clock())


def write_log(path: Path, classes: Sequence[str], made: Iterable[tuple[float, Prediction]]) -> None:
    """Each row is written as it is made, so that no way of stopping loses one."""
    with path.open("x", buffering=1, encoding="utf-8", newline="") as file:
        rows = csv.writer(file, lineterminator="\n")
        try:
            for n, (onset, prediction) in enumerate(made):
                if n == 0:
                    chances = (f"p_{name}" for name in classes)
                    last = ["problem", "format", "unsure"]
                    rows.writerow(["onset", "usable", "label", *chances, *last])
                cells = [False, "", *[""] * len(classes)]
                if (known := prediction.probabilities) is not None:
                    cells = [
                        True,
                        inert(classes[int(known.argmax())]),
                        *map("{:.8f}".format, known),
                    ]
                cells += [prediction.window.problem, FORMAT, bool(prediction.doubt)]
                rows.writerow([round(onset, 6), *cells])
        finally:
            if not file.tell():  # an empty log would only block the next attempt
                file.close()
                path.unlink()
