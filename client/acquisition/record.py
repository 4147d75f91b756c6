"""Recording one session, with a protocol or without, into a site's folder."""

import re
import secrets
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from client.acquisition.gaze.samples import save_gaze
from client.acquisition.gaze.webcam import routes as webcam
from client.acquisition.gaze.webcam.face_model import load_face_model
from client.acquisition.gaze.webcam.tracker import Tracker
from client.acquisition.lsl.headset import check_unit
from client.acquisition.lsl.inlet import follow
from client.acquisition.lsl.markers import listening
from client.acquisition.lsl.network import load_lsl
from client.acquisition.recorder.capture import Capture
from client.acquisition.recorder.files import RecordingFiles, data_set_in
from client.acquisition.recorder.markers import MarkerLog
from client.acquisition.recorder.protocols import PROTOCOLS, Period
from client.acquisition.recorder.session import Session
from client.acquisition.stream import StreamOptions
from client.dataset.folder import open_folder
from client.dataset.review import review_site
from fedeeg.aliases import Say
from fedeeg.errors import InputError
from fedeeg.pages.local import local_page
from fedeeg.pages.templates import render

_ON_ARRIVAL = "Warning: the stream's stamps are not on LSL's clock. Markers are off by its delay."
_LONGEST = 4 * 3600  # seconds
_CLOCK_ERROR = 0.01  # seconds; with half a sample, this keeps markers within 20 ms
_ASSETS = ("client/acquisition", "client/acquisition/recorder/page")


def run_record(
    name: str,
    folder: Path,
    subject: str,
    stream: StreamOptions,
    *,
    blocks: int | None,
    seconds: float | None,
    gaze: str | None,
    port: int,
    say: Say,
) -> None:
    seed = secrets.randbelow(2**31)
    periods = PROTOCOLS[name].periods(blocks, seconds, seed)
    length = sum(step.seconds for period in periods for step in period.steps)
    if length > _LONGEST:
        raise InputError("That would take over 4 hours, the limit. Lower --blocks or --seconds.")
    check_unit(stream.unit)
    face_model = load_face_model() if gaze == webcam.NAME else None
    lsl, root = load_lsl(stream.hosts), data_set_in(folder, subject)
    session = Session(name, periods, seed, lsl.local_clock)
    page = partial(_page, name, periods, subject, length, webcam.PLAN if face_model else None)
    tracker = Tracker(partial(_gaze_file, session), lsl.local_clock, say)
    more = webcam.routes(tracker, face_model) if face_model else None
    try:
        with (
            local_page(page, *_ASSETS, answer=session.answer, more=more, port=port) as address,
            _saving_gaze(lsl, gaze, session, say) if gaze and not more else nullcontext(),
            closing(follow(lsl, stream.name, "EEG")) as items,
            listening(lsl, stream.markers, say) as listener,
        ):
            session.markers = MarkerLog(listener.take, say)
            say(f"Open {address} on the participant's screen.")
            create = partial(RecordingFiles, root, subject, name)
            session.record(items, create, channels=stream.channels, unit=stream.unit, say=say)
            session.page_knows.wait(2)
    except KeyboardInterrupt:
        _conclude(session, folder, bool(gaze), say)
        raise
    _conclude(session, folder, bool(gaze), say)


def _page(
    name: str, periods: Sequence[Period], subject: str, seconds: float, camera: object
) -> str:
    protocol = PROTOCOLS[name]
    return render(
        "client/acquisition/recorder/page/record.html.jinja",
        protocol=protocol,
        plan={"name": name, "periods": list(map(asdict, periods)), "keys": protocol.keys},
        subject=subject,
        webcam=camera,
        length=f"{seconds / 60:.0f} minutes" if seconds >= 120 else f"{seconds:.0f} seconds",
    )


def _gaze_file(session: Session) -> tuple[Path, float] | None:
    if session.files is None or session.zero is None:
        return None
    return session.files.names.aside("sourcedata", "gaze.tsv"), session.zero


@contextmanager
def _saving_gaze(lsl: Any, name: str, session: Session, say: Say) -> Iterator[None]:
    """In a thread, so that a search for a lost tracker never holds up the EEG."""

    def report(trouble: str) -> None:
        if trouble != session.gaze_trouble:
            session.gaze_trouble = trouble
            say(trouble or "Gaze is arriving.")

    stop, session.gaze_trouble = threading.Event(), "No gaze yet."
    arguments = follow(lsl, name, "Gaze"), partial(_gaze_file, session), report, stop
    thread = threading.Thread(target=save_gaze, args=arguments, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(10)


def _conclude(session: Session, folder: Path, with_gaze: bool, say: Say) -> None:
    if session.files is None:
        return say("Nothing was recorded, because the protocol was not started.")
    header, facts = session.files.names.header, session.facts
    say(f"Saved {header}" + ("" if facts["complete"] else ", with part of the protocol."))
    if facts["clock_error"] > _CLOCK_ERROR:
        say(f"Warning: markers may be {facts['clock_error']:.3f} s off. Close other programs.")
    if facts["stamped_on_arrival"]:
        say(_ON_ARRIVAL)
    if with_gaze:
        from client.acquisition.gaze.review import review_gaze

        _say_all(partial(review_gaze, header), say)
    _say_all(partial(_as_the_site_reads, folder, header), say)


def _say_all(lines: Callable[[], list[str]], say: Say) -> None:
    """The recording is safe by now, so nothing here is an error."""
    try:
        say("\n".join(lines()))
    except InputError as error:
        say(f"Warning: {error}")


def _as_the_site_reads(folder: Path, header: Path) -> list[str]:
    site = open_folder(folder)
    own = [listing for listing in site.listings if folder / listing.file == header]
    if not (own and site.settings):
        return [
            f"To train on it, {folder} needs a site.toml that does not ignore it. Draft one with "
            "fedeeg-site init."
        ]
    (review,) = review_site(replace(site, listings=own), None)
    kept = ", ".join(f"{label} {count}" for label, count in review.windows.items()) or "none"
    dropped = review.plan.dropped if review.plan else {}
    warnings = [*review.warnings, *filter(None, [review.problem]), *site.problems]
    return [
        f"Windows of 2 s for subject {own[0].subject}: {kept}.",
        *(f"Dropped, {reason}: {count}." for reason, count in dropped.items()),
        *(f"Warning: {warning}" for warning in warnings),
    ]


def run_capture(
    folder: Path, subject: str, stream: StreamOptions, *, task: str, minutes: float | None, say: Say
) -> None:
    """Without a protocol: the EEG and its markers, until `minutes` are over or Ctrl-C."""
    if not re.fullmatch(r"[^\W_]{1,40}", task):
        raise InputError(f"--task {task!r} must be 1 to 40 letters and digits, such as oddball.")
    if minutes is not None and not 0 < minutes <= _LONGEST / 60:
        raise InputError("A recording can last up to 240 minutes. Give --minutes above 0.")
    check_unit(stream.unit)
    lsl, root = load_lsl(stream.hosts), data_set_in(folder, subject)
    session = Capture(task, 60 * minutes if minutes else _LONGEST, lsl.local_clock)
    with (
        suppress(KeyboardInterrupt),  # the usual way to finish
        closing(follow(lsl, stream.name, "EEG")) as items,
        listening(lsl, stream.markers, say) as listener,
    ):
        session.markers = MarkerLog(listener.take, say)
        create = partial(RecordingFiles, root, subject, task)
        session.record(items, create, channels=stream.channels, unit=stream.unit, say=say)
    if session.files is None:
        return say("Nothing was recorded, because no EEG arrived.")
    say(f"Saved {session.files.names.header}")
    say(session.markers.summary or "Warning: no marker arrived. Label the recording by its times.")
    if session.facts["stamped_on_arrival"]:
        say(_ON_ARRIVAL)
    _say_all(partial(_as_the_site_reads, folder, session.files.names.header), say)
    if session.markers.summary:
        say("To choose which markers start a class, list them under [markers] in site.toml.")
