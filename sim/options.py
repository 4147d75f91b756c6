"""The options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

from study.terminal import Device, option

INTERRUPTED = "Interrupted. Finished folds are kept: run the same command again."

StudyFile = Annotated[Path | None, typer.Argument(metavar="[STUDY.toml]")]
Dataset = Annotated[
    str | None, option("NAME", "eegmat, bonn, eegmmidb, shin-dsr, synthetic or folder.")
]
Data = Annotated[Path | None, option("DIR", "Its files. Default: download them.")]
Model = Annotated[
    str | None,
    option(
        "NAME",
        "cnn3d, camnn, secnn-lstm, attention-rnn, tangent, or a baseline such as eegnet. "
        "Default: the recommended recipe.",
    ),
]
Protocol = Annotated[
    str | None, option("NAME", "kfold (default), loso, holdout, leave-site-out, adaptive or intra.")
]
Folds = Annotated[int | None, option("K", "Groups of test subjects. Default: 5.")]
Sites = Annotated[int | None, option("N", "Virtual sites. Default: 4.")]
Rounds = Annotated[int | None, option("N", "Default: the model's own.")]
Seed = Annotated[int | None, option("N", "Decides sites, folds and training.")]
Epsilon = Annotated[float | None, option("E", "Differential privacy, for the whole study.")]
Delta = Annotated[float | None, option("D", "Its delta. Default: 0.00001.")]
PrivacyUnit = Annotated[str | None, option("UNIT", "window, or subject (default).")]
Out = Annotated[Path | None, option("DIR", "Folder for the results. Default: one under runs/.")]
Where = Annotated[Device, typer.Option(help="Where to train.")]
Jobs = Annotated[int | None, option("N", "Folds at once. Default: one per core, up to 8.", min=1)]
