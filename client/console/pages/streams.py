"""Starting a recording or live use. Each runs in a process of its own, most with their own page."""

from pathlib import Path
from typing import Any

from client.acquisition.gaze.webcam import face_model
from client.acquisition.gaze.webcam.routes import NAME as WEBCAM
from client.acquisition.recorder.protocols import PROTOCOLS
from client.acquisition.stream import StreamOptions
from client.console.pages.models import known_models, model_name
from client.console.site import Site
from client.dataset.discovery import sort_files, walk
from fedeeg.aliases import Say
from fedeeg.errors import InputError
from fedeeg.pages.console.visits import Done, Page, Visit, inside


def streams(site: Site, visit: Visit) -> Page:
    values: dict[str, Any] = {"task": site.stream, "lines": list(site.stream.lines)}
    values["has_page"] = site.stream.function is not _capture
    if not site.stream.is_running:
        values |= {
            "protocols": PROTOCOLS,
            "has_face_model": face_model.has_face_model(),
            "face_model_url": face_model.URL,
            "models": {file: model_name(file) for file in known_models(site)},
            "recordings": sort_files(walk(site.folder))[0],
        }
    return Page("client/console/templates/streams.html.jinja", values)


def _start(site: Site, visit: Visit, function: Any, **arguments: Any) -> Done:
    if site.stream.is_running:
        raise InputError("A recording or live use is running already. Reload the page to see it.")
    channels = visit.text("channels").split(",") if visit.text("channels") else []
    stream = [visit.text("stream") or None, [], channels, visit.text("unit") or None]
    markers = [name for part in visit.text("markers").split(",") if (name := part.strip())]
    site.stream.lines.clear()
    site.stream.start(function, stream=[*stream, markers], **arguments)
    return Done("streams")


def _gaze(visit: Visit) -> str | None:
    if visit.flag("webcam") and visit.text("gaze"):
        raise InputError("Choose the webcam or an eye tracker's stream, and not both.")
    return WEBCAM if visit.flag("webcam") else visit.text("gaze") or None


def start_recording(site: Site, visit: Visit) -> Done:
    if (protocol := visit.text("protocol")) not in PROTOCOLS:
        raise InputError(f"Choose one of the protocols {', '.join(PROTOCOLS)}.")
    blocks, seconds = visit.number("blocks", "The blocks"), visit.number("seconds", "The seconds")
    if not (1 <= (blocks or 1) <= 1000 and 2 <= (seconds or 2) <= 600):
        raise InputError("A recording can have 1 to 1,000 blocks, of 2 to 600 seconds each.")
    return _start(
        site,
        visit,
        _record,
        name=protocol,
        folder=str(site.folder),
        subject=visit.text("subject"),
        blocks=int(blocks) if blocks else None,
        seconds=seconds or None,
        gaze=_gaze(visit),
    )


def start_live(site: Site, visit: Visit) -> Done:
    replay = visit.text("replay") and str(inside(site.folder, visit.text("replay")))
    return _start(
        site, visit, _live, model=str(inside(site.folder, visit.text("model"))), replay=replay
    )


def start_capture(site: Site, visit: Visit) -> Done:
    return _start(
        site,
        visit,
        _capture,
        folder=str(site.folder),
        subject=visit.text("subject"),
        task=visit.text("task") or "free",
        minutes=visit.number("minutes", "The minutes"),
    )


def stop_stream(site: Site, visit: Visit) -> Done:
    site.stream.stop()
    return Done("streams")


def _record(*, name: str, folder: str, subject: str, stream: list, **options: Any) -> None:
    from client.acquisition.record import run_record

    run_record(name, Path(folder), subject, StreamOptions(*stream), port=0, **options)


def _capture(*, folder: str, subject: str, stream: list, **options: Any) -> None:
    from client.acquisition.record import run_capture

    run_capture(Path(folder), subject, StreamOptions(*stream), **options)


def _live(*, model: str, replay: str, stream: list, say: Say) -> None:
    from client.inference.live.run import run_live

    unused: dict[str, Any] = {"speed": 1, "sfreq": None, "publish": None, "out": None, "port": 0}
    played = [Path(replay)] if replay else []
    run_live(Path(model), StreamOptions(*stream), replay=played, say=say, **unused)


VIEWS = {"streams": streams}
ACTIONS = {
    "start-recording": start_recording,
    "start-capture": start_capture,
    "start-live": start_live,
    "stop-stream": stop_stream,
}
