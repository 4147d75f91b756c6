"""Predicting from a stream or a replay, with a page to watch it on."""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import mne

from client.acquisition.lsl.headset import check_unit, eeg_chunks
from client.acquisition.lsl.inlet import follow
from client.acquisition.lsl.network import load_lsl
from client.acquisition.lsl.outlet import Publisher
from client.acquisition.stream import Chunk, StreamOptions, layout_of
from client.eeg.formats.read import read_raw
from client.eeg.formats.source import collected_warnings
from client.inference.live.display import HISTORY, Display
from client.inference.live.doubt import Doubter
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
_ALIGNING = (
    "The model is aligning to this person as it goes, so its predictions mean little until they "
    "have spent a while in every class. Personalise the model first to avoid this."
)
_SYNTHETIC = "This model was trained on synthetic data. It says nothing about a real person."
_PUBLISHED = (
    "Publishing the stream {}. LSL has no passwords and listens on every network interface, so "
    "only a firewall keeps other computers from reading it."
)


def run_live(
    model: Path,
    stream: StreamOptions,
    *,
    replay: Path | None,
    speed: float,
    sfreq: float | None,
    publish: str | None,
    out: Path | None,
    port: int,
    say: Say,
) -> None:
    if replay and (stream.name or stream.hosts or stream.channels):
        raise InputError("--stream, --host and --channels are for a stream, not for --replay.")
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
        predictor = Predictor(saved := opened.saved, Doubter(opened))
        items: Iterator[Chunk | str | None]
        if replay:
            raw = _recording(replay, sfreq, stream.unit, say)
            predictor.expect(layout_of(raw, replay.name))
            items = replayed(raw, replay.name, speed)
        else:
            blocks = stack.enter_context(closing(follow(lsl, stream.name, "EEG")))
            items = eeg_chunks(blocks, stream.channels, stream.unit)
        notes = [_SYNTHETIC] * bool(saved.origin.get("synthetic"))
        notes += [_ALIGNING] * predictor.is_aligning
        display = Display(predictor.signal.step)
        html = _page(model.name, saved, notes)
        page = local_page(lambda: html, *_ASSETS, answer=lambda _: display.snapshot(), port=port)
        address = stack.enter_context(page)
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
        raise InputError(f"There is no file at {path}. --replay takes one recording.")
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
    )
