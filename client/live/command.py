"""The live command."""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import mne

from client.eeg.formats.read import read_raw
from client.eeg.formats.source import collected_warnings
from client.live.causal import Predictor
from client.live.lsl.headset import check_unit, eeg_chunks
from client.live.lsl.inlet import follow
from client.live.lsl.network import load_lsl
from client.live.lsl.outlet import Publisher
from client.live.page.board import HISTORY, Board
from client.live.page.server import page_files, serving
from client.live.session import Publish, predictions, replayed, write_log
from client.live.stream import Chunk, layout_of
from client.machine import reproducible
from client.prediction.model import open_model
from client.prediction.sources import find_sources
from models.errors import InputError
from models.file import SavedModel
from study.pages import templates
from study.terminal import plain_console
from study.text import tidy

_PACKAGE = "client.live.page"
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
    *,
    stream: str | None,
    replay: Path | None,
    speed: float,
    sfreq: float | None,
    publish: str | None,
    out: Path | None,
    hosts: Sequence[str],
    channels: Sequence[str],
    unit: str | None,
    port: int,
) -> None:
    say = plain_console().print
    if replay and (stream or hosts or channels):
        raise InputError("--stream, --host and --channels are for a stream, not for --replay.")
    if not replay and (speed != 1 or sfreq):
        raise InputError("--speed and --sfreq go with --replay.")
    if not speed > 0:
        raise InputError("--speed must be above 0.")
    if publish is not None and not tidy(publish):
        raise InputError("--publish needs a name for the stream, such as attention.")
    if out and out.exists():
        raise InputError(f"{out} exists, and a live log cannot be made again. Give another --out.")
    check_unit(unit)
    lsl = load_lsl(hosts) if publish or not replay else None
    with ExitStack() as stack:
        stack.enter_context(reproducible())
        saved = open_model(model).saved
        predictor = Predictor(saved)
        items: Iterator[Chunk | str | None]
        if replay:
            raw = _recording(replay, sfreq, unit)
            predictor.expect(layout_of(raw, replay.name))
            items = replayed(raw, replay.name, speed)
        else:
            items = eeg_chunks(
                stack.enter_context(closing(follow(lsl, stream, "EEG"))), channels, unit
            )
        notes = [_SYNTHETIC] * bool(saved.origin.get("synthetic"))
        notes += [_ALIGNING] * predictor.is_aligning
        board = Board(predictor.signal.step)
        files = _page(model.name, saved, notes)
        address = stack.enter_context(serving(files, lambda _: board.snapshot(), port))
        send: Publish = lambda *_: None  # noqa: E731
        if publish:
            send = Publisher(lsl, tidy(publish), saved.spec.classes).publish
            notes.append(_PUBLISHED.format(tidy(publish)))
        say("\n".join([*notes, f"Open {address} to watch. Ctrl-C stops."]))
        made = predictions(
            items,
            predictor,
            board,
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


def _recording(path: Path, sfreq: float | None, unit: str | None) -> mne.io.BaseRaw:
    """As its site.toml describes it, if it lies in a site."""
    if not path.is_file():
        raise InputError(f"There is no file at {path}. --replay takes one recording.")
    hints = find_sources([path], sfreq=sfreq)[0].listing.hints
    with collected_warnings() as warnings:
        raw = read_raw(path, replace(hints, unit=unit or hints.unit))
    for warning in warnings:
        plain_console().print(f"Warning: {warning}")
    return raw


def _page(name: str, saved: SavedModel, notes: Sequence[str]) -> dict[str, str]:
    html = (
        templates(_PACKAGE)
        .get_template("live.html.jinja")
        .render(
            model=name,
            classes=saved.spec.classes,
            window=saved.preprocessing["window"],
            step=saved.preprocessing["step"],
            history=HISTORY,
            notes=notes,
        )
    )
    return page_files(html, _PACKAGE, "live.css", "live.js")
