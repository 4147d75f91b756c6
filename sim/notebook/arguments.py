"""From the arguments of `evaluate` to a study and its data set."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import mne
import pandas as pd
from flwr.serverapp.strategy import Strategy

from fedeeg.errors import InputError, abridge
from server.own_strategy import rules
from sim.datasets.base import Dataset
from sim.datasets.folder import FOLDER
from sim.datasets.registry import dataset_named
from sim.notebook.data import columns
from sim.notebook.data.arrays import array_source, subjects_in
from sim.notebook.data.given import Data
from sim.notebook.data.raws import raw_source
from sim.notebook.data.source import Source
from sim.studies import load_study, plain_tables
from study.defaults import merge, resolve
from study.file import absolute, with_study_choices
from study.schema import Study
from study.validation import Tables, check_keys

_OWN = "own"  # as a data set's name


def recognised(data: Any) -> Data | Mapping[Any, Any] | str | Path:
    """A mapping that is left holds recordings."""
    if isinstance(data, tuple) and len(data) == 3 and isinstance(data[2], pd.DataFrame):
        return Data.from_moabb(*data)
    if isinstance(data, Mapping) and data:
        first = next(iter(data.values()))
        first = first[0] if isinstance(first, list | tuple) and first else first
        return Data.from_epochs(data) if isinstance(first, mne.BaseEpochs) else data
    if isinstance(data, str) and len(Path(data).parts) > 1:  # no data set's name has a slash
        return Path(data)
    if isinstance(data, mne.BaseEpochs):
        return Data.from_epochs(data)
    if not isinstance(data, Data | str | Path):
        raise InputError(
            "data is a Data, a dict from each subject to their mne.Epochs or mne.io.Raw, a data "
            f"set's name or a folder's Path, and not this {type(data).__name__}. For arrays, use "
            "Data(signals, labels, subjects, channels, sfreq)."
        )
    return data


def stated_by(tables: Tables, data: Any, sites: Any, strategy: Any, *, adapts: bool) -> Tables:
    """The arguments, as the tables of a study file."""
    stated = {name: value for name, value in plain_tables(tables).items() if value is not None}
    check_keys(Study, stated)
    simulation, more = stated.get("simulation", {}), Tables()
    if sites is not None and "sites" in simulation:
        raise InputError("sites and simulation.sites say the same. Give only one.")
    if (sites := simulation.get("sites") if sites is None else sites) is not None:
        each = subjects_in(data) if isinstance(data, Data) else None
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


def study_of(data: Any, stated: Tables, strategy: Strategy | None) -> tuple[Study, Dataset]:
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
        optimizer = "adam" if study.level == "subject" else "sgd"
        study = resolved({"format": study.format, "training": {"optimizer": optimizer}})
    return _loaded(study, source) if source else (study, dataset_named(named["dataset"].lower()))


def _loaded(study: Study, source: Source) -> tuple[Study, Dataset]:
    """Whoever has no window is taken off the sites' lists."""
    cohort, simulation = source.load(study), study.simulation
    assert simulation
    present, expected = set(cohort.windows.subjects.tolist()), set(source.subjects)
    if isinstance(simulation.sites, dict):
        expected.update(*simulation.sites.values())
        left = {site: [s for s in own if s in present] for site, own in simulation.sites.items()}
        if sites := {site: own for site, own in left.items() if own}:
            simulation = simulation.model_copy(update={"sites": sites})
    if lost := sorted(expected - present):
        note = f"WARNING: subjects without a usable window were left out: {len(lost)}."
        warnings = (f"There is no usable window of {abridge(lost)}.", *cohort.warnings)
        cohort = replace(cohort, notes=(*cohort.notes, note), warnings=warnings)
    dataset = replace(FOLDER, load=lambda *_: cohort, credit="Your own data.")
    return study.model_copy(update={"simulation": simulation}), dataset
