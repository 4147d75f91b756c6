"""Predicting from a stream or a replay, with a page to watch it on."""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import mne
from pydantic import BaseModel, ConfigDict, NonNegativeInt

from client.acquisition.lsl.headset import check_unit, eeg_chunks
from client.acquisition.lsl.inlet import follow
from client.acquisition.lsl.markers import listening
from client.acquisition.lsl.network import load_lsl
from client.acquisition.lsl.outlet import Publisher
from client.acquisition.stream import Chunk, StreamOptions, layout_of
from client.eeg.formats.read import read_raw
from client.eeg.formats.source import collected_warnings
from client.inference.live.display import HISTORY, Display
from client.inference.live.doubt import Doubter
from client.inference.live.guide import SECONDS, Guide
from client.inference.live.predictor import Predictor
from client.inference.live.session import Publish, predictions, replayed, write_log
from client.inference.model import open_model
from client.inference.sources import find_sources
from client.learning.device import reproducible
from fedeeg.aliases import Say
from fedeeg.errors import InputError
from fedeeg.pages.local import local_page
from fedeeg.pages.templates import render
from fedeeg.text import tidy
from models.file import SavedModel

_ASSETS = ("client/acquisition", "client/inference/live/page")
_UNCALIBRATED = (
    "Not calibrated. Until the page has guided a calibration, the model is only aligning to this "
    "person as it goes, and the page shows no prediction."
)
_GUESSING = "Until then, what is published is a guess. Give --calibrated-only to hold it back."
_SYNTHETIC = "This model was trained on synthetic data. It says nothing about a real person."
_PUBLISHED = (
    "Publishing the stream {}. LSL has no passwords and listens on every network interface, so "
    "only a firewall keeps other computers from reading it."
)


class Request(BaseModel):
    """The page sends one several times a second, and most are empty."""

    model_config = ConfigDict(extra="forbid")

    begin: NonNegativeInt | None = None  # the class that the person has started on
    reset: bool = False


def answer(display: Display, guide: Guide | None, message: bytes) -> dict[str, Any]:
    request = Request.model_validate_json(message or b"{}")
    if guide and request.reset:
        guide.reset()
        display.forget()
    if guide and request.begin is not None and display.state not in ("waiting", "lost"):
        guide.begin(request.begin)
    return display.snapshot() | {"guide": guide.snapshot() if guide else None}


def run_live(
    model: Path,
    stream: StreamOptions,
    *,
    replay: Sequence[Path],
    calibrated_only: bool = False,
    speed: float,
    sfreq: float | None,
    publish: str | None,
    out: Path | None,
    port: int,
    say: Say,
) -> None:
    if replay and (stream.name or stream.hosts or stream.channels or stream.markers):
        raise InputError(
            "--stream, --host, --channels and --markers are for a stream, not for --replay."
        )
    if not replay and (speed != 1 or sfreq):
        raise InputError("--speed and --sfreq go with --replay.")
    if not speed > 0:
        raise InputError("--speed must be above 0.")
    if publish is not None and not tidy(publish):
        raise InputError("--publish needs a name for the stream, such as attention.")
    if out and out.exists():
        raise InputError(f"{out} exists, and a live log cannot be made again. Give another --out.")
    check_unit(stream.unit)
    lsl = load_lsl(stream.hosts) if publish or not replay else None
    with ExitStack() as stack:
        stack.enter_context(reproducible())
        opened = open_model(model)
        opened.require_windows("live use")
        guide = None if opened.is_personal else Guide(opened)
        predictor = Predictor(saved := opened.saved, Doubter(opened), guide)
        items: Iterator[Chunk | str | None]
        if replay:
            recordings = [(p.name, _recording(p, sfreq, stream.unit, say)) for p in replay]
            for name, raw in recordings:
                predictor.expect(layout_of(raw, name))
            items = replayed(recordings, speed)
        else:
            blocks = stack.enter_context(closing(follow(lsl, stream.name, "EEG")))
            listener = stack.enter_context(listening(lsl, stream.markers, say))
            items = eeg_chunks(blocks, stream.channels, stream.unit, listener.take)
        notes = [_SYNTHETIC] * bool(saved.origin.get("synthetic"))
        display = Display(predictor.signal.step)
        html = _page(model.name, saved, notes)
        page = local_page(lambda: html, *_ASSETS, answer=partial(answer, display, guide), port=port)
        address = stack.enter_context(page)
        if guide and guide.is_needed:
            notes += [_UNCALIBRATED, *[_GUESSING] * bool(publish and not calibrated_only)]
        send: Publish = lambda *_: None  # noqa: E731
        if publish:
            send = Publisher(lsl, tidy(publish), saved.spec.classes).publish
            notes.append(_PUBLISHED.format(tidy(publish)))
        say("\n".join([*notes, f"Open {address} to watch. Ctrl-C stops."]))
        made = predictions(
            items,
            predictor,
            display,
            publish=send,
            clock=lsl.local_clock if lsl else time.monotonic,
            is_replay=bool(replay),
            calibrated_only=calibrated_only,
            say=say,
        )
        try:
            if out:
                write_log(out, saved.spec.classes, made)
            deque(made, maxlen=0)
        finally:
            send(None, lsl.local_clock() if lsl else 0)
            time.sleep(0.2 * bool(publish))  # a closing outlet drops what it has not sent
    say("The replay has ended. " + (f"Its log is {out}." if out else "--out would keep a log."))


def _recording(path: Path, sfreq: float | None, unit: str | None, say: Say) -> mne.io.BaseRaw:
    """As its site.toml describes it, if it lies in a site."""
    if not path.is_file():
        raise InputError(f"There is no file at {path}. Each --replay takes one recording.")
    hints = find_sources([path], sfreq=sfreq)[0].listing.hints
    with collected_warnings() as warnings:
        raw = read_raw(path, replace(hints, unit=unit or hints.unit))
    for warning in warnings:
        say(f"Warning: {warning}")
    return raw


def _page(name: str, saved: SavedModel, notes: Sequence[str]) -> str:
    return render(
        "client/inference/live/page/live.html.jinja",
        model=name,
        classes=saved.spec.classes,
        window=saved.preprocessing["window"],
        step=saved.preprocessing["step"],
        history=HISTORY,
        notes=notes,
        seconds=SECONDS,
    )
