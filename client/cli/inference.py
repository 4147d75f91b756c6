"""The commands that use a saved model. Heavy imports wait until one runs."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from fedeeg.terminal import CommandLine, option, say

app = CommandLine()


class Holds(StrEnum):
    every_class = "every-class"
    one_class = "one-class"


class Group(StrEnum):
    subject = "subject"
    file = "file"
    all = "all"


ModelPath = Annotated[Path, typer.Argument(metavar="MODEL")]
Recordings = Annotated[list[Path], typer.Argument(metavar="RECORDING...")]
Start = Annotated[float, option("S", "Skip each recording's first seconds.", min=0)]
End = Annotated[float | None, option("S", "Stop at this second of each recording.", min=0)]
Sfreq = Annotated[float | None, option("HZ", "The true sampling rate of text files.", min=1)]
Holding = Annotated[
    Holds | None,
    typer.Option(
        help="Whether the person's signal holds every class, or only one, as a recording of "
        "rest does. Default: fedeeg judges that from the signal.",
        show_default=False,
    ),
]


@app.command()
def predict(
    model: ModelPath,
    recordings: Recordings,
    out: Annotated[
        Path,
        option("FILE.csv", "The table to write, with a row for each window or for each person."),
    ],
    annotations: Annotated[
        Path | None, option("PATH", "Also write MNE annotations, as a .fif or .txt file.")
    ] = None,
    plot: Annotated[Path | None, option("PATH", "Also draw a timeline, as a .png file.")] = None,
    start: Start = 0,
    end: End = None,
    labelled: Annotated[
        bool,
        typer.Option(
            "--labelled",
            help="Predict only the labelled stretches, and print each person's accuracy.",
        ),
    ] = False,
    calibration: Annotated[
        list[Path] | None,
        option(
            "PATH",
            "Calibrate on this recording of the same person. May be repeated. For a "
            "harmonised model of diagnoses, give a folder of this site's people.",
        ),
    ] = None,
    calibration_seconds: Annotated[
        float | None,
        option(
            "S",
            "Calibrate on only the first seconds of each recording, or with --labelled of "
            "each class.",
            min=0.001,
        ),
    ] = None,
    holds: Holding = None,
    group: Annotated[
        Group,
        typer.Option(
            help="Which files are one person's: those with the same subject in site.toml or in "
            "their names, each file alone, or all of them."
        ),
    ] = Group.subject,
    causal: Annotated[
        bool, typer.Option("--causal", help="Use no later sample, as the live command does.")
    ] = False,
    sfreq: Sfreq = None,
) -> None:
    """Apply a model to recordings, or to folders of them.

    A model of diagnoses answers once for each person. Most other models first calibrate on the
    person's own signal, and the command says what that assumed. For several recordings,
    --annotations and --plot name folders. A recording that does not fit is listed and left out, and
    the exit status is 2 only if none fits.
    """
    from client.inference.predict import run_predict
    from client.inference.recordings import Scope
    from client.inference.sources import find_sources
    from client.inference.timelines import Options

    options = Options(
        scope=Scope(start=start, end=end, labelled=labelled),
        calibration=find_sources(calibration, sfreq=sfreq) if calibration else (),
        seconds=calibration_seconds,
        one_class=None if holds is None else holds == Holds.one_class,
        causal=causal,
    )
    run_predict(
        model,
        recordings,
        out,
        options,
        annotations=annotations,
        plot=plot,
        group=group,
        sfreq=sfreq,
        say=say,
    )


@app.command()
def personalise(
    model: ModelPath,
    recordings: Recordings,
    out: Annotated[
        Path,
        option("FILE.safetensors", "The file for the person's own model. It must not exist yet."),
    ],
    classes: Annotated[
        list[str] | None,
        typer.Option(
            "--class",
            metavar="NAME",
            help="The class of a whole recording. Give it once for each recording.",
        ),
    ] = None,
    calibration_seconds: Annotated[
        float | None,
        option(
            "S",
            "The seconds of each class that adapt the model. Default: half of the shortest "
            "class, and at most 120.",
            min=0.001,
        ),
    ] = None,
    unlabelled: Annotated[
        bool,
        typer.Option("--unlabelled", help="Only calibrate, without labels. Nothing is tested."),
    ] = False,
    holds: Holding = None,
    start: Start = 0,
    end: End = None,
    sfreq: Sfreq = None,
) -> None:
    """Adapt a model to one person, and test that on the rest of their recordings.

    Give the recordings in the order in which they were made. Labels come from markers named like
    the classes, from site.toml, or from --class. If fine-tuning gains nothing, the model is saved
    as it was before that step.
    """
    from client.inference.personalise import run_personalise
    from client.inference.recordings import Scope

    run_personalise(
        model,
        recordings,
        out,
        scope=Scope(start=start, end=end, labelled=not unlabelled),
        classes=classes or (),
        seconds=calibration_seconds,
        one_class=None if holds is None else holds == Holds.one_class,
        sfreq=sfreq,
        say=say,
    )


@app.command()
def export(
    model: ModelPath,
    out: Annotated[Path, option("DIR", "The folder for the files.")],
    card_only: Annotated[
        bool,
        typer.Option(
            "--card-only", help="Write only the model card, which needs no ONNX packages."
        ),
    ] = False,
) -> None:
    """Write a model as ONNX, with its preprocessing and a model card."""
    from client.inference.export.folder import run_export

    run_export(model, out, card_only=card_only, say=say)
