"""A simulation's study, from its file and its flags."""

import copy
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from fedeeg.errors import InputError, in_file
from models.bases import DEFAULTS, open_base
from sim.datasets.registry import DATASETS, dataset_named
from sim.recipes import read_recipe
from study.defaults import merge, resolve, validate_study
from study.file import absolute, read_tables, with_study_choices
from study.schema import Study
from study.starting_point import FROM_SCRATCH
from study.validation import Tables, check_keys

DEMONSTRATION: Tables = {
    "model": {"name": "camnn"},
    "simulation": {
        "dataset": "synthetic",
        "protocol": "holdout",
        "folds": 2,
        "synthetic_subjects": 32,
    },
}

# What a study that the first release wrote leaves unsaid.
_ADDED_KEYS: Tables = {
    "level": "window",
    "signal": {"clean": False},
    "model": {"tune": "all", "public_base": False},
    "federation": {"cross_validation": 0, "harmonise": "never"},
    "adaptation": {"cautious": False},
}

# A flag that changes the key on the left makes the file's keys on the right meaningless.
_DEPENDENTS = {
    ("model", "name"): ("preset", "base", "tune", "package"),
    ("simulation", "dataset"): ("data", "synthetic_subjects"),
    ("simulation", "protocol"): ("folds",),
}


# The table and key of the study that each option sets.
_KEYS = {
    "model": ("model", "name"),
    **{key: ("model", key) for key in ("start_from", "tune", "public_base")},
    "clean": ("signal", "clean"),
    "privacy_unit": ("privacy", "unit"),
    **{key: ("privacy", key) for key in ("epsilon", "delta", "shared_noise")},
    **{key: ("federation", key) for key in ("rounds", "secure_aggregation")},
    **{
        key: ("simulation", key)
        for key in ("dataset", "data", "protocol", "folds", "test_subjects", "arms", "sites")
    },
}


def in_python(message: str) -> str:
    """A message that names options, with the keys that they set in their place."""
    keys = {name: ".".join(key) for name, key in _KEYS.items()} | {"model": "model"}
    keys |= {name: name for name in ("out", "device", "seed")}
    message = re.sub(r"write \[[\w.]+\] above its keys", "give a dict with its keys", message)
    message = message.replace("Its option is --epsilon.", "Give it, as in privacy={'epsilon': 8}.")
    message = re.sub(r"It belongs under \[(\w+)\]", r"It belongs under \1={...}", message)
    return re.sub(
        r"(?<![\w-])--([a-z-]+)", lambda flag: keys.get(flag[1].replace("-", "_"), flag[0]), message
    )


def plain_tables(given: Any) -> Any:
    """Python's many ways to write a value, as the one that a study file has."""
    if isinstance(given, Mapping):
        return {str(key): plain_tables(value) for key, value in given.items()}
    if isinstance(given, list | tuple | range):
        return [plain_tables(value) for value in given]
    if hasattr(given, "tolist") and not isinstance(given, type):  # of NumPy and pandas
        return plain_tables(given.tolist())
    return str(given) if isinstance(given, Path) else given


def flags_of(options: Mapping[str, Any]) -> Tables:
    """The tables that a command's options set. Those that are None were not given."""
    flags: Tables = {} if options.get("seed") is None else {"seed": options["seed"]}
    for name, (table, key) in _KEYS.items():
        if (value := options.get(name)) is not None:
            is_path = name in ("data", "start_from")
            flags.setdefault(table, {})[key] = absolute(value) if is_path else value
    return merge(flags, {"model": {"base": FROM_SCRATCH}} if options.get("from_scratch") else {})


def load_study(
    path: str | Path | None = None, flags: Tables | None = None, *, tuned: bool = True
) -> Study:
    """A simulation's study, with every default filled in.

    Parameters
    ----------
    path : str, Path or None
        A study file.
    flags : dict or None
        Tables in the file's shape, which win over it. A `privacy` of None removes that table.
    tuned : bool
        If False, a network trains from scratch with its plain defaults, without a base or recipe.

    Raises
    ------
    InputError
        If a key is unknown or wrong, or if no data set is named.
    """
    if not (isinstance(path, str | Path | None) and isinstance(flags, Mapping | None)):
        raise InputError("load_study takes a file's path or None, and then a dict of tables.")
    file, flags = Path(path) if path else None, with_study_choices(plain_tables(flags or {}))
    check_keys(Study, {name: value for name, value in flags.items() if value is not None})
    tables: Tables = {"format": 1} | read_tables(file) if file else {}
    with in_file(file):
        check_keys(Study, tables)
        merged = merge(_without_outdated(tables, flags), flags)
        stated = {name: value for name, value in merged.items() if value is not None}
        if stated.get("privacy") == {"shared_noise": False}:  # there is no noise to share
            del stated["privacy"]
        return _resolve(stated, tuned=tuned, renewed=_is_renewed(tables, flags))


def _is_renewed(tables: Tables, flags: Tables) -> bool:
    """Whether options bring a model or privacy that was never stored, so today's defaults apply."""
    name = tables.get("model", {}).get("name")
    is_renamed = flags.get("model", {}).get("name", name) != name
    if tables.get("format") != 1 or "format" in flags or "privacy" in tables:
        return False
    return is_renamed or (bool(flags.get("privacy")) and name not in tuple(DEFAULTS))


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
    masking = "secure_aggregation" in flags.get("federation", {}) or "shared_noise" in (given or {})
    is_shared = "honest_sites" in tables.get("privacy", {})
    masking = masking or (is_shared and "sites" in flags.get("simulation", {}))
    has_base, start = "base" in tables.get("model", {}), flags.get("model", {}).get("start_from")
    other_base = isinstance(start, str) and (has_base or not open_base(start).model)
    restarted = other_base or bool({"base", "tune"} & set(flags.get("model", {})))
    kept = (
        _without_defaults(tables)
        if changed or after != before or masking or restarted
        else copy.deepcopy(tables)
    )
    if ("simulation", "dataset") in changed and tables.keys() >= {
        "signal",
        "training",
        "adaptation",
    }:
        kept.pop("level", None)  # a run wrote it, for its own data
    outdated += [("model", "base"), ("model", "tune")] * (has_base and other_base)
    outdated += [("model", "tune"), ("model", "start_from")] * ("base" in flags.get("model", {}))
    for table, key in outdated:
        kept.get(table, {}).pop(key, None)
    return kept


def _without_defaults(tables: Tables) -> Tables:
    """A study that a run wrote spells out the defaults of its own model and data set."""
    kept, whole = copy.deepcopy(tables), merge(_ADDED_KEYS, tables)
    if "privacy" in whole:
        whole = merge({"privacy": {"shared_noise": False}}, whole)
    with suppress(InputError):
        if validate_study(whole).model_dump(exclude_none=True) == whole and "simulation" in whole:
            chosen = merge(*({table: {key: whole[table][key]}} for table, key in _DEPENDENTS))
            chosen["level"] = whole["level"]
            if "base" in whole["model"]:
                start = ("start_from", "tune", "public_base")
                chosen["model"] |= {k: v for k, v in whole["model"].items() if k in start}
            elif whole["model"]["name"] in DEFAULTS:
                chosen["format"] = 1  # from scratch
            if privacy := whole.get("privacy"):
                chosen["format"] = whole["format"]
                chosen["privacy"] = {
                    key: privacy[key] for key in ("unit", "epsilon", "shared_noise") if privacy[key]
                }
            data = {k: v for k, v in whole["simulation"].items() if k in ("data", "sites")}
            chosen = merge(chosen, {"simulation": data})
            for name, default in _resolve(chosen).model_dump(exclude_none=True).items():
                if isinstance(default, dict):
                    kept[name] = {k: v for k, v in whole[name].items() if v != default.get(k)}
                elif whole[name] == default:
                    kept.pop(name, None)
            return merge(kept, chosen)
    return kept


def _resolve(tables: Tables, *, tuned: bool = True, renewed: bool = False) -> Study:
    simulation = tables.get("simulation", {})
    if "dataset" not in simulation:
        raise InputError(
            f"Name a data set with --dataset or simulation.dataset: {', '.join(DATASETS)}."
        )
    name = str(simulation["dataset"])
    recipe = read_recipe(name, tables.get("model", {}).get("name")) if tuned else {}
    defaults = dataset_named(name).defaults(tables)
    tables = {key: value for key, value in tables.items() if not (renewed and key == "format")}
    return resolve(tables, data_defaults=defaults, recipe=recipe, pretrained=tuned)


def default_folder(study: Study, kind: str | None = None) -> Path:
    simulation, privacy = study.simulation, study.privacy
    parts = (
        [simulation.dataset, study.model.name, kind or simulation.protocol] if simulation else []
    )
    parts += [privacy.unit, f"{privacy.epsilon:g}"] if privacy else []
    parts += ["shared"] * study.shares_noise
    return Path("runs", "-".join(parts) or "study")
