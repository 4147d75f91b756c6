"""A simulation's study, from its file and its flags."""

import copy
from contextlib import suppress
from pathlib import Path

from models.errors import InputError
from sim.datasets.registry import DATASETS, dataset_named
from sim.recipes import recipe_for
from study.file import Tables, read_tables
from study.resolve import merge, resolve
from study.schema import Study
from study.validation import check_keys, validate

DEMONSTRATION: Tables = {
    "model": {"name": "camnn"},
    "training": {"decay_every": 3},
    "federation": {"rounds": 8},
    "simulation": {
        "dataset": "synthetic",
        "protocol": "holdout",
        "folds": 2,
        "synthetic_subjects": 32,
    },
}

# A flag that changes the key on the left makes the file's keys on the right meaningless.
_DEPENDENTS = {
    ("model", "name"): ("preset",),
    ("simulation", "dataset"): ("data", "synthetic_subjects"),
    ("simulation", "protocol"): ("folds",),
}


def load_study(path: Path | None, flags: Tables, *, tuned: bool = True) -> Study:
    """`flags` has the file's shape, and wins over it. A `privacy` of None removes that table.

    Unless `tuned`, the model keeps its plain defaults where the data set has a recipe for it.
    """
    tables = read_tables(path) if path else {}
    try:
        check_keys(tables)
        merged = merge(_without_outdated(tables, flags), flags)
        stated = {name: value for name, value in merged.items() if value is not None}
        return _resolve(stated, tuned=tuned)
    except InputError as error:
        raise InputError(f"In {path}: {error}" if path else str(error)) from error


def _without_outdated(tables: Tables, flags: Tables) -> Tables:
    changed = [
        (table, key)
        for table, key in _DEPENDENTS
        if key in tables.get(table, {})
        and flags.get(table, {}).get(key, tables[table][key]) != tables[table][key]
    ]
    outdated = [
        (table, dependent) for table, key in changed for dependent in _DEPENDENTS[table, key]
    ]
    if {"folds", "test_subjects"} & set(flags.get("simulation", {})):  # either replaces both
        outdated += [("simulation", "folds"), ("simulation", "test_subjects")]
    # Privacy changes the defaults of other tables too.
    before = tables.get("privacy", {}).get("unit")
    given = flags.get("privacy", {})
    after = None if given is None else given.get("unit", before or ("subject" if given else None))
    masking = "secure_aggregation" in flags.get("federation", {})
    kept = (
        _without_defaults(tables)
        if changed or after != before or masking
        else copy.deepcopy(tables)
    )
    for table, key in outdated:
        kept.get(table, {}).pop(key, None)
    return kept


def _without_defaults(tables: Tables) -> Tables:
    """A study that a run wrote spells out the defaults of its own model and data set."""
    kept = copy.deepcopy(tables)
    with suppress(InputError):
        if validate(tables).model_dump(exclude_none=True) == tables and "simulation" in tables:
            chosen = merge(*({table: {key: tables[table][key]}} for table, key in _DEPENDENTS))
            if privacy := tables.get("privacy"):
                chosen["privacy"] = {key: privacy[key] for key in ("unit", "epsilon")}
            data = {key: value for key, value in tables["simulation"].items() if key == "data"}
            for name, default in (
                _resolve(merge(chosen, {"simulation": data})).model_dump(exclude_none=True).items()
            ):
                if isinstance(default, dict):
                    kept[name] = {k: v for k, v in tables[name].items() if v != default.get(k)}
                elif tables[name] == default:
                    del kept[name]
            return merge(kept, chosen, {"simulation": data})
    return kept


def _resolve(tables: Tables, *, tuned: bool = True) -> Study:
    simulation = tables.get("simulation", {})
    if "dataset" not in simulation:
        raise InputError(
            f"Name a data set with --dataset or simulation.dataset: {', '.join(DATASETS)}."
        )
    defaults = dataset_named(str(simulation["dataset"])).defaults(tables)
    if tuned:
        defaults = merge(defaults, recipe_for(tables))
    if simulation.get("protocol") == "intra":  # one subject's arms would all be the same
        defaults = merge(defaults, {"simulation": {"arms": ["federated"]}})
    masked = tables.get("federation", {}).get("secure_aggregation")
    if masked and merge(defaults, tables)["simulation"].get("sites") == 2:
        defaults = merge(defaults, {"federation": {"min_group": 2}})
    return resolve(tables, data_defaults=defaults)


def default_folder(study: Study, kind: str | None = None) -> Path:
    simulation, privacy = study.simulation, study.privacy
    parts = (
        [simulation.dataset, study.model.name, kind or simulation.protocol] if simulation else []
    )
    parts += [privacy.unit, f"{privacy.epsilon:g}"] if privacy else []
    return Path("runs", "-".join(parts) or "study")
