"""The commands that use a stream. Heavy imports wait until one runs."""

import re
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from models.errors import InputError
from study.terminal import command_line, option, plain_console, plain_errors

app = command_line()

Stream = Annotated[str | None, option("NAME", "Its name or id. Default: the only EEG stream.")]
Hosts = Annotated[
    list[str] | None, option("HOST", "Look for streams on this computer too. May be repeated.")
]
Channels = Annotated[
    str | None, option("A,B,-,C", "Every channel's electrode, if the stream does not name them.")
]
Unit = Annotated[str | None, option("V|mV|uV", "If the signal's own is missing or wrong.")]
Port = Annotated[int, option("N", "The page's. Default: any free one.", min=0, max=65535)]


class Protocol(StrEnum):
    troxler = "troxler"
    stroop = "stroop"
    ox = "ox"


@app.command()
def live(
    model: Annotated[Path, typer.Argument(metavar="MODEL")],
    stream: Stream = None,
    replay: Annotated[Path | None, option("RECORDING", "Play this, in place of a stream.")] = None,
    speed: Annotated[float, option("X", "Of the replay. Default: 1.")] = 1,
    sfreq: Annotated[float | None, option("HZ", "The true rate of a text file.", min=1)] = None,
    publish: Annotated[str | None, option("NAME", "Send predictions as this LSL stream.")] = None,
    out: Annotated[Path | None, option("FILE.csv", "Log the predictions.")] = None,
    host: Hosts = None,
    channels: Channels = None,
    unit: Unit = None,
    port: Port = 0,
) -> None:
    """Predict from an LSL stream as it arrives, and show the result on a local page.

    A model that was personalised for the person does much better than the shared one.
    """
    with plain_errors("Stopped."):
        from client.live.command import run_live

        run_live(
            model,
            stream=stream,
            replay=replay,
            speed=speed,
            sfreq=sfreq,
            publish=publish,
            out=out,
            hosts=host or [],
            channels=channels.split(",") if channels else [],
            unit=unit,
            port=port,
        )


@app.command()
def record(
    protocol: Annotated[Protocol, typer.Argument(metavar="troxler|stroop|ox")],
    folder: Annotated[Path, typer.Argument(metavar="FOLDER")],
    subject: Annotated[str, option("ID", "Letters and digits; the same in every session.")],
    blocks: Annotated[int | None, option("N", "Default: the paper's.", min=1, max=1000)] = None,
    seconds: Annotated[
        int | None, option("S", "Of the task in a block. Default: the paper's.", min=2, max=600)
    ] = None,
    stream: Stream = None,
    gaze: Annotated[str | None, option("NAME", "An eye tracker's LSL stream.")] = None,
    host: Hosts = None,
    channels: Channels = None,
    unit: Unit = None,
    port: Port = 0,
) -> None:
    """Run a protocol on a full-screen page, and save the EEG stream with its labels."""
    with plain_errors("Stopped."):
        from client.recorder.command import run_record

        run_record(
            protocol.value,
            folder,
            subject,
            blocks=blocks,
            seconds=seconds,
            stream=stream,
            gaze=gaze,
            hosts=host or [],
            channels=channels.split(",") if channels else [],
            unit=unit,
            port=port,
        )


@app.command()
def gaze(
    recording: Annotated[Path, typer.Argument(metavar="RECORDING.vhdr")],
    table: Annotated[Path | None, typer.Argument(metavar="[GAZE.csv]")] = None,
    radius: Annotated[
        float, option("X", "Of the target, in screen heights. Default: 0.15.")
    ] = 0.15,
    share: Annotated[float, option("X", "Of a trial that must be on it. Default: 0.8.")] = 0.8,
    offset: Annotated[float, option("S", "Add this to the gaze's times.")] = 0,
    screen: Annotated[str | None, option("WxH", "In pixels. Default: the page's.")] = None,
) -> None:
    """Draw where a participant looked, and reject fixation trials in which the gaze wandered.

    Without GAZE.csv, it uses the gaze that was recorded with the session.
    """
    with plain_errors():
        size = re.fullmatch(r"([1-9]\d{2,4}) ?[xX×] ?([1-9]\d{2,4})", screen or "")
        if screen and not size:
            raise InputError("--screen must be a width and a height in pixels, as in 1920x1080.")
        if not (0 < radius <= 1 and 0 <= share <= 1):
            raise InputError("--radius and --share must be between 0 and 1.")
        from client.recorder.gaze.review import review_gaze

        pixels = (int(size[1]), int(size[2])) if size else None
        lines = review_gaze(
            recording, table, radius=radius, share=share, offset=offset, screen=pixels
        )
        plain_console().print("\n".join(lines))
