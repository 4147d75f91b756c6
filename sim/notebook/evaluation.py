"""A study from Python's objects, run as a command runs one."""

import secrets
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from flwr.serverapp.strategy import Strategy
from rich.console import Console
from torch import Tensor, nn

from fedeeg.errors import InputError, explained
from models.registry import OWN
from server.own_strategy import rules
from server.strategies import statistics_of
from sim.datasets.base import Cohort, Dataset
from sim.evaluation.experiment import Own
from sim.notebook.arguments import recognised, stated_by, study_of
from sim.notebook.data.given import Data
from sim.notebook.fingerprint import fingerprint
from sim.notebook.methods import adapter, strategy_maker
from sim.notebook.result import result_of
from sim.own_model import Network, model_tables
from sim.report.wording import warnings_in
from sim.run import LOG, folder_for, prepare, simulate
from sim.studies import in_python
from study.defaults import merge
from study.global_model import initial_weights
from study.schema import Study

_SHOWN_WARNINGS = 12


def evaluate(
    data: Data | Mapping[Any, Any] | str | Path,
    *,
    model: Network = None,
    strategy: Strategy | Callable[[], Strategy] | str | None = None,
    adapt: Callable[[nn.Module, Tensor], nn.Module | None] | None = None,
    sites: Any = None,
    out: str | Path | None = None,
    device: str = "auto",
    console: Console | None = None,
    **tables: Any,
) -> pd.DataFrame:
    """Simulate a study in this process, and score each test subject in each arm.

    Parameters
    ----------
    data : Data, dict, str or Path
        Your own windows, a dict from each subject to their `mne.Epochs` or annotated `mne.io.Raw`
        (or a list of them), the name of a data set, or the `Path` of sites' folders.
    model : str, class, callable, torch.nn.Module or None
        A model's name, or your own network as a class, a factory or an instance. That maps inputs
        (n, n_chans, n_times) to logits (n, n_classes). If None, the study's default is used.
    strategy : Strategy, callable, str or None
        A Flower strategy for the federated arm, what makes one, or the name of a built-in one.
        If None, the study's own is used.
    adapt : callable or None
        Your own method for a new person. It is given a copy of the trained network and a tensor of
        that person's inputs, shuffled and without labels. It changes the network, or returns one.
    sites : int, dict, sequence or None
        How many sites there are, each site's subjects, each subject's site, or each window's.
    out : str, Path or None
        A folder for what a command writes: the report and, with the protocol holdout, the model.
        The same call then resumes from the finished folds. If None, nothing is written.
    device : {"auto", "cpu", "cuda"}
        Where to train. "auto" takes a CUDA GPU if there is one.
    console : rich.console.Console or None
        Where a run with `out` shows its progress.
    **tables
        The study file's tables and keys, such as `federation={"rounds": 5}`.

    Returns
    -------
    frame : pandas.DataFrame
        A row for each test subject and arm. The columns are `subject`, `arm`, `balanced_accuracy`
        and `accuracy` (both from 0 to 1), `windows` (how many were tested), `site`,
        `target_data` and, for self-training or a diagnosis, `unsure`. `attrs["results"]` is what
        results.json would hold, and `attrs["warnings"]` what was shown. A notebook shows it as a
        table of the arms and a plot.

    Raises
    ------
    InputError
        If the data, network, strategy or keys are wrong, or do not fit each other.

    Warns
    -----
    UserWarning
        If subjects share signal, so that the result may be too good. Other warnings go to the
        logger "fedeeg", which prints them.
    """
    shown: list[str] = []
    with _explained(), model_tables(model) as named:
        data = recognised(data)
        stated = stated_by(merge(tables, named), data, sites, strategy, adapts=adapt is not None)
        make = None if isinstance(strategy, str | None) else strategy_maker(strategy)
        study, dataset = study_of(data, stated, make() if make else None)
        folder = None if out is None else folder_for(out, study)
        given = {
            "data": not isinstance(data, str | Path),
            "network": study.model.name == OWN,
            "strategy": make is not None,
            "adaptation": adapt is not None,
        }
        own = Own(
            parts=tuple(part for part, is_own in given.items() if is_own),
            strategy=make,
            adapt=None if adapt is None else adapter(adapt, study),
        )
        dataset = replace(dataset, notes=(*dataset.notes, *_notes(study, own)))
        experiment, dataset, homes = prepare(study, device=device, dataset=_telling(dataset, shown))
        if folder and {*own.parts} - {"data"}:
            own = replace(own, digest=_digest(model, own, adapt, shown))
        results = simulate(
            replace(experiment, own=own), dataset, homes, folder, jobs=1, console=console
        )
    _show(warnings_in(results["notes"]), shown)
    for leak in (text for text in shown if text.startswith("LEAKAGE")):
        warnings.warn(leak, stacklevel=2)
    return result_of(results, shown)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (in_python(str(error)),)
        raise
    except OSError as error:
        raise InputError(explained(error)) from error


def _notes(study: Study, own: Own) -> list[str]:
    """On the researcher's methods. Raises if the strategy does not fit the study."""
    notes = []
    if own.strategy:
        if study.simulation and "federated" not in study.simulation.arms:
            raise InputError("Only the federated arm uses a strategy. Add it to simulation.arms.")
        strategy = own.strategy()
        has_statistics = bool(statistics_of(study) & initial_weights(study, "").keys())
        rules.require_study(strategy, study, has_statistics=has_statistics)
        notes += rules.notes_on(strategy, has_statistics=has_statistics)
    if own.adapt:
        notes.append(
            "Every arm's model was adapted to each test subject by a method given in Python, which "
            "saw no labels. A saved model does not hold that method."
        )
    return notes


def _digest(model: Network, own: Own, adapt: Any, shown: list[str]) -> str:
    found = fingerprint(model, own.strategy and own.strategy(), adapt)
    if found is None:
        why = "holds something that cannot be compared, such as an open file"
        _show([f"WARNING: your code {why}, so no fold is reused."], shown)
    return found or secrets.token_hex()


def _telling(dataset: Dataset, shown: list[str]) -> Dataset:
    """The same, with its warnings shown before the wait for training."""

    def load(study: Study, simulation: Any) -> Cohort:
        cohort = dataset.load(study, simulation)
        named = list(cohort.warnings)
        if (more := len(named) - _SHOWN_WARNINGS) > 1:
            named[_SHOWN_WARNINGS:] = [f"And {more} more like these."]
        _show([*study.warnings, *warnings_in(cohort.notes), *named], shown)
        return cohort

    return replace(dataset, load=load)


def _show(texts: Iterable[str], shown: list[str]) -> None:
    for text in texts:
        if text not in shown:
            shown.append(text)
            if not text.startswith("LEAKAGE"):
                LOG.warning(text)
