"""A study from Python's objects, run as a command runs one."""

import logging
import secrets
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
from flwr.serverapp.strategy import Strategy
from rich.console import Console
from torch import Tensor, nn

from fedeeg.errors import InputError, abridge, explained
from models.registry import MODELS, Architecture
from models.spec import ModelSpec
from server.own_strategy import rules
from server.strategies import statistics_of
from sim.datasets.base import Cohort, Dataset
from sim.datasets.folder import FOLDER
from sim.datasets.registry import dataset_named
from sim.evaluation.experiment import Own
from sim.notebook.data import columns
from sim.notebook.data.arrays import array_source
from sim.notebook.data.given import Data
from sim.notebook.data.raws import raw_source
from sim.notebook.data.source import Source
from sim.notebook.fingerprint import fingerprint
from sim.notebook.methods import adapter, strategy_maker
from sim.notebook.result import result_of
from sim.report.wording import warnings_in
from sim.run import folder_for, prepare, simulate
from sim.studies import in_python, load_study, plain_tables
from study.defaults import merge, resolve
from study.file import absolute, with_study_choices
from study.global_model import initial_weights, network_of
from study.schema import Study
from study.seeds import seeded_everywhere
from study.validation import Tables, check_keys

_OWN = "own"
_SHOWN_WARNINGS = 12


def evaluate(
    data: Data | Mapping[Any, Any] | str | Path,
    *,
    model: str | Callable[[ModelSpec], nn.Module] | None = None,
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
    model : str, callable or None
        A model's name, or a function from a `ModelSpec` to your own network. That maps inputs
        (n, n_chans, n_times) to logits (n, n_classes), and its last layer is an `nn.Linear` named
        `classifier`. If None, the study's default is used.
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
        and `accuracy` (both from 0 to 1), `windows` (how many were tested), `site` and
        `target_data`. `attrs["results"]` is what results.json would hold, and `attrs["warnings"]`
        what was shown. A notebook shows it as a table of the arms and a plot.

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
    with _explained(), _network(model) as named:
        data = _recognised(data)
        stated = _stated(merge(tables, named), data, sites, strategy, adapts=adapt is not None)
        make = None if isinstance(strategy, str | None) else strategy_maker(strategy)
        study, dataset = _study_of(data, stated, make() if make else None)
        folder = None if out is None else folder_for(out, study)
        given = {
            "data": not isinstance(data, str | Path),
            "network": study.model.name == _OWN,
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
            own = replace(own, digest=_digest(study, model, own, adapt, shown))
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


def _recognised(data: Any) -> Data | Mapping[Any, Any] | str | Path:
    """A mapping that is left holds recordings."""
    if isinstance(data, tuple) and len(data) == 3 and isinstance(data[2], pd.DataFrame):
        return Data.from_moabb(*data)
    if isinstance(data, Mapping) and data:
        first = next(iter(data.values()))
        first = first[0] if isinstance(first, list | tuple) and first else first
        return Data.from_epochs(data) if isinstance(first, mne.BaseEpochs) else data
    if isinstance(data, mne.BaseEpochs):
        return Data.from_epochs(data)
    if not isinstance(data, Data | str | Path):
        raise InputError(
            "data is a Data, a dict from each subject to their mne.Epochs or mne.io.Raw, a data "
            f"set's name or a folder's Path, and not this {type(data).__name__}. For arrays, use "
            "Data(signals, labels, subjects, channels, sfreq)."
        )
    return data


def _stated(tables: Tables, data: Any, sites: Any, strategy: Any, *, adapts: bool) -> Tables:
    """The arguments, as the tables of a study file."""
    stated = {name: value for name, value in plain_tables(tables).items() if value is not None}
    check_keys(Study, stated)
    simulation, more = stated.get("simulation", {}), Tables()
    if sites is not None and "sites" in simulation:
        raise InputError("sites and simulation.sites say the same. Give only one.")
    if (sites := simulation.get("sites") if sites is None else sites) is not None:
        each = data.subjects if isinstance(data, Data) else None
        each = None if each is None else columns.subjects_of(each, np.size(each)).tolist()
        sites = int(sites) if isinstance(sites, Integral) else columns.sites_of(sites, each)
        more["simulation"] = {"sites": sites}
    if isinstance(tested := simulation.get("test_subjects"), list):
        more = merge(more, {"simulation": {"test_subjects": list(map(str, tested))}})
    if isinstance(classes := stated.get("classes"), list):
        more["classes"] = list(map(str, classes))
    if isinstance(strategy, str):
        if "strategy" in stated.get("federation", {}):
            raise InputError("strategy and federation.strategy say the same. Give only one.")
        more["federation"] = {"strategy": strategy}
    # The recommended recipe's self-training would be taken for the new method's work.
    alone = {"adaptation": {"self_training": False, "cautious": False}} if adapts else {}
    return with_study_choices(merge(alone, stated, more))


def _study_of(data: Any, stated: Tables, strategy: Strategy | None) -> tuple[Study, Dataset]:
    stated, source = merge(rules.settings_for(strategy) if strategy else {}, stated), None
    if isinstance(data, Path):
        named = {"dataset": "folder", "data": absolute(data)}
    elif isinstance(data, str):
        named = {"dataset": data}
    else:
        named, source = (
            {"dataset": _OWN},
            (array_source if isinstance(data, Data) else raw_source)(data, stated),
        )

    def resolved(more: Tables) -> Study:
        tables = merge(stated, {"simulation": named}, more)
        return (
            resolve(tables, data_defaults=source.defaults) if source else load_study(None, tables)
        )

    study = resolved({})
    if strategy and study.from_sums and "optimizer" not in stated.get("training", {}):
        # A strategy combines weights, so sites must train some.
        study = resolved({"training": {"optimizer": "adam" if study.level == "subject" else "sgd"}})
    return _loaded(study, source) if source else (study, dataset_named(named["dataset"].lower()))


def _loaded(study: Study, source: Source) -> tuple[Study, Dataset]:
    cohort, simulation = source.load(study), study.simulation
    assert simulation
    if lost := sorted(set(source.subjects) - set(cohort.windows.subjects.tolist())):
        cohort = replace(
            cohort,
            notes=(
                *cohort.notes,
                f"WARNING: subjects without a usable window were left out: {len(lost)}.",
            ),
            warnings=(*cohort.warnings, f"No window is left of {abridge(lost)}."),
        )
        if isinstance(simulation.sites, dict):
            left = {
                site: [s for s in own if s not in lost] for site, own in simulation.sites.items()
            }
            simulation = simulation.model_copy(
                update={"sites": {k: v for k, v in left.items() if v}}
            )
    dataset = replace(FOLDER, load=lambda *_: cohort, credit="Your own data.")
    return study.model_copy(update={"simulation": simulation}), dataset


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


def _digest(study: Study, model: Any, own: Own, adapt: Any, shown: list[str]) -> str:
    """Of the code, and of what it makes, since a factory may read its weights from a file."""
    with seeded_everywhere(0):
        network = network_of(study) if "network" in own.parts else None
        found = fingerprint(model, network, own.strategy and own.strategy(), adapt)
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
                logging.getLogger("fedeeg").warning(text)


@contextmanager
def _network(model: Any) -> Iterator[Tables]:
    """The tables that name it, while it is registered."""
    named = {} if model is None else {"model": {"name": model if isinstance(model, str) else _OWN}}
    with _registered(model if callable(model) else None):
        yield named


@contextmanager
def _registered(build: Callable[[ModelSpec], nn.Module] | None) -> Iterator[None]:
    def checked(spec: ModelSpec, *, opacus: bool) -> nn.Module:
        model = build(spec)  # type: ignore[misc]
        if not isinstance(getattr(model, "classifier", None), nn.Linear):
            raise InputError("Your network's last layer must be an nn.Linear named classifier.")
        return model

    if build:
        MODELS[_OWN] = Architecture(checked, (_OWN,))
    try:
        yield
    finally:
        MODELS.pop(_OWN, None)
