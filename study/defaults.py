"""Filling in what a study leaves unsaid. A resolved study states every value.

Each of these wins over those before it: the schema's defaults, `_LAYERS` in their order, the data
set's defaults, a recipe or else the model that the study starts from, and what the study states.
"""

import math
from pathlib import Path
from typing import Any

from fedeeg.errors import InputError, in_file
from models.networks import bases
from models.registry import architecture
from study.file import absolute, read_tables
from study.schema import (
    CLIPPED_SUMS,
    FORMAT,
    FROM_SUMS,
    SIGNAL_DEFAULTS,
    Federation,
    Study,
    clipped_preset,
)
from study.starting_point import FROM_SCRATCH, PRIVACY_TARGETS, inherited, require_fit, start_of
from study.validation import Tables, check_keys, validate

RECOMMENDED_MODEL = "tangent"

# Where a linear model departs from the schema's defaults, which are the 3D CNN paper's schedule.
_LINEAR: Tables = {
    "training": {
        "optimizer": "sgd",
        "learning_rate": 0.03,
        "decay": 0.5,
        "weight_decay": 1.0,
        "batch_size": 128,
        "local_epochs": 3,
    },
    "federation": {"rounds": 20},
}
_FINE_TUNING: Tables = {"training": {"learning_rate": 3e-4}, "federation": {"rounds": 10}}


# Where a private study departs from a plain one. Chosen on eegmat's first twelve subjects.
_PRIVATE_NETWORK: Tables = {
    "window": {"clip": 1.0, "sampling_rate": 0.25, "steps": 4, "learning_rate": 0.002},
    "subject": {
        "clip": 0.1,
        "sampling_rate": 1.0,
        "steps": 1,
        "learning_rate": 0.002,
        "windows": 32,
    },
}
_PRIVATE_TANGENT: Tables = {
    "window": {"clip": 1.0, "sampling_rate": 1.0, "steps": 1, "learning_rate": 0.04},
    "subject": {"clip": 0.3, "sampling_rate": 1.0, "steps": 1, "learning_rate": 0.05},
}


# Chosen on two thirds each of moscow, adhd and guinea-bissau, as docs/results.md tells.
_RIDGE: Tables = {
    "model": {"preset": "cross-spectral"},
    "training": {"weight_decay": 0.01},  # as a share of the trace of the features' covariance
    "federation": {"rounds": 12, "cross_validation": 5, "harmonise": "auto"},
}


def merge(*layers: Tables) -> Tables:
    """Later layers win, key by key within each table."""
    merged: Tables = {}
    for layer in layers:
        for name, value in layer.items():
            both_tables = isinstance(value, dict) and isinstance(merged.get(name), dict)
            merged[name] = merged[name] | value if both_tables else value
    return merged


def resolve(
    tables: Tables,
    *,
    data_defaults: Tables | None = None,
    recipe: Tables | None = None,
    pretrained: bool = True,
) -> Study:
    """`recipe` holds a model's best known settings on this data, for training from scratch.

    Unless `pretrained`, a network gets a base only if the study asks for one.
    """
    check_keys(Study, tables)
    data_defaults = data_defaults or {}
    if start := start_of(tables, data_defaults, by_default=pretrained):
        taken = inherited(start, tables, merge(data_defaults, tables).get("level"))
        path = {key: value for key, value in taken["model"].items() if key == "start_from"}
        given = merge(data_defaults, taken, tables, {"model": path})
    else:
        given = merge(data_defaults, _applicable(recipe or {}, tables), tables)
    if _at(given, "model.base") == FROM_SCRATCH:
        given["model"] = {key: value for key, value in given["model"].items() if key != "base"}
    defaults: Tables = {}
    for layer in _LAYERS:
        defaults = merge(defaults, layer(merge(defaults, given)))
    study = validate_study(merge(defaults, given))
    if start:
        require_fit(study, start)
    return study


def read_study(path: Path, *, at_site: bool = True, base: Path | None = None) -> Study:
    """A study for real sites: with no data set to take classes and channels from.

    `base` is a site's own copy of the file that the study starts from.
    """
    tables: Tables = {"format": 1} | read_tables(path)
    tables.pop("simulation", None)
    model = tables.get("model")
    with in_file(path):
        if at_site and isinstance(model, dict) and "start_from" in model:
            _start_at_site(model, base, is_new=tables["format"] != 1)
        return resolve(tables)


def _start_at_site(model: Tables, base: Path | None, *, is_new: bool) -> None:
    if base:
        model["start_from"] = absolute(base)
    elif not Path(str(model["start_from"])).exists():  # it lies at the coordinator
        if is_new and not {"base", "preset"} & set(model):
            raise InputError("model.start_from is not on this machine. Give that file with --base.")
        del model["start_from"]
        model.setdefault("base", FROM_SCRATCH)  # and so not the default one


def validate_study(tables: Tables) -> Study:
    hints = {("epsilon", "missing"): "Its option is --epsilon."}
    return validate(Study, tables, what="study", hints=hints)


def _at(tables: Tables, key: str, default: Any = None) -> Any:
    table, name = key.split(".")
    return tables.get(table, {}).get(name, default)


def _uses_whole_signal(study: Tables) -> bool:
    """Whether all of a new person's signal aligns them."""
    aligned = _at(study, "signal.alignment") != "none"
    return aligned and _at(study, "adaptation.calibration", "whole") == "whole"


def _is_about_people(study: Tables) -> bool:
    return study.get("level") == "subject"


def _is_linear(study: Tables) -> bool:
    return study["model"]["name"] == "tangent" or _at(study, "model.tune") == "head"


def _is_from_sums(study: Tables) -> bool:
    return _at(study, "training.optimizer") in FROM_SUMS


def _has_pretrained_head(study: Tables) -> bool:
    return _at(study, "model.tune") == "head" and _at(study, "model.preset") in tuple(bases.PRESETS)


# A layer reads the study as it stands so far, not yet validated, and returns more defaults.
def _recommended(study: Tables) -> Tables:
    """Self-training comes with it where a new person's signal is used anyway."""
    if _at(study, "model.name") is not None and not _has_pretrained_head(study):
        return {}
    labelled = _at(study, "simulation.protocol") in ("adaptive", "intra")
    self_training = _uses_whole_signal(study) and not (labelled or _is_about_people(study))
    cautious = self_training and study.get("format") != 1
    adaptation = {"self_training": self_training, "cautious": cautious}
    return {"model": {"name": RECOMMENDED_MODEL}, "adaptation": adaptation}


def _solver(study: Tables) -> Tables:
    """A linear model of people, or a private one, comes from sums unless steps are asked for."""
    private, stated = study.get("privacy"), set(study.get("training", {}))
    if (
        not _is_linear(study)
        or (_at(study, "model.start_from") and not _at(study, "model.base"))
        or not Federation.is_plain_mean(study.get("federation", {}))
    ):
        return {}
    if private is None:
        is_solved = _is_about_people(study) and stated <= {"weight_decay"}
        return {"training": {"optimizer": "ridge"}} if is_solved else {}
    # Format 1 trained these by steps, and a stored study keeps its meaning.
    is_stored = study.get("format") == 1 and not (
        _is_about_people(study) or "shared_noise" in private or _at(study, "model.base")
    )
    preset = clipped_preset(
        study["model"]["name"], study.get("level"), _at(study, "signal.alignment")
    )
    asks_for_steps = (
        stated
        or set(private) - PRIVACY_TARGETS
        or private.get("unit", "subject") != "subject"
        or _at(study, "model.preset", preset) != preset
    )
    return {} if is_stored or asks_for_steps else {"training": {"optimizer": CLIPPED_SUMS}}


def _for_model(study: Tables) -> Tables:
    name = str(study["model"]["name"])
    stated = _at(study, "model.package")
    chosen = architecture(name, None if stated is None else str(stated))
    package = {"package": chosen.package} if chosen.package else {}
    plain = {"model": {"preset": chosen.presets[0], **package}, "signal": SIGNAL_DEFAULTS}
    schedule = _LINEAR if _is_linear(study) and not _is_from_sums(study) else {}
    return plain | schedule


def _for_a_base(study: Tables) -> Tables:
    if not _at(study, "model.base"):
        return {}
    # The pretrained bases describe spectra, so each band is aligned apart.
    spectral = (
        {"signal": {"alignment": "spectral"}}
        if _at(study, "model.preset") in tuple(bases.PRESETS)
        else {}
    )
    if not _is_linear(study):
        return merge(spectral, _FINE_TUNING, {"format": FORMAT})
    penalty = {} if _is_from_sums(study) else {"training": {"weight_decay": 0.3}}
    return merge(spectral, penalty, {"format": FORMAT, "adaptation": {"learning_rate": 0.003}})


def _for_people(study: Tables) -> Tables:
    """Aligning a person by their own signal would erase what sets them apart."""
    if not _is_about_people(study):
        return {}
    unaligned = {"signal": {"alignment": "none"}}
    if _at(study, "training.optimizer") == CLIPPED_SUMS:
        return unaligned
    if _is_from_sums(study):
        unvalidated = _at(study, "federation.cross_validation") == 0
        return merge(
            unaligned, _RIDGE, {"federation": {"harmonise": "never"}} if unvalidated else {}
        )
    # Two folds calibrate the probabilities, at about the cost of the model itself.
    folds = (
        2 if Federation.is_plain_mean(study.get("federation", {})) and "privacy" not in study else 0
    )
    apart = {"signal": {"step": study["signal"]["window"]}}  # overlap would add time, and no person
    return merge(unaligned, apart, {"federation": {"rounds": 10, "cross_validation": folds}})


def _for_clipped_sums(study: Tables) -> Tables:
    if _at(study, "training.optimizer") != CLIPPED_SUMS:
        return {}
    alignment = study["signal"]["alignment"]
    # Rounds of one sum add up to the noise of a single one. With shared noise a round that fails
    # is lost, so there are several.
    rounds = (1 + (alignment == "none")) * (3 if _at(study, "privacy.shared_noise") else 1)
    steps = {"clip": 1.0, "sampling_rate": 1.0, "steps": 1, "learning_rate": 1.0}
    return {
        "format": FORMAT,
        "model": {"preset": clipped_preset(study["model"]["name"], study.get("level"), alignment)},
        "federation": {"weighting": "equal", "rounds": 10 if _is_about_people(study) else rounds},
        "privacy": {"unit": "subject", "delta": 1e-5, **steps},
    }


def _for_privacy(study: Tables) -> Tables:
    if "privacy" not in study or _is_from_sums(study):
        return {}
    linear, is_tangent = _is_linear(study), study["model"]["name"] == "tangent"
    unit = "window" if _at(study, "privacy.unit") == "window" else "subject"
    settings = (_PRIVATE_TANGENT if linear else _PRIVATE_NETWORK)[unit]
    preset = "damped" if unit == "window" else "diagonal"
    return {
        "model": {"preset": preset} if is_tangent else {"norm": "group"},
        "federation": {"weighting": "equal", "rounds": 10 if linear else 20},
        "privacy": {"unit": unit, "delta": 1e-5, **settings},
    }


def _for_few_channels(study: Tables) -> Tables:
    """Few unaligned features share one large offset, which SGD and a strong penalty underfit."""
    channels = _at(study, "signal.channels")
    most = math.inf if _is_about_people(study) else 8
    few = isinstance(channels, list) and 0 < len(channels) <= most and not _is_from_sums(study)
    if not few or not _is_linear(study) or study["signal"]["alignment"] != "none":
        return {}
    pairs = len(channels) * (len(channels) + 1) / 2
    rate, penalty = round(1 / (6 * pairs), 4), round(pairs / 190, 4)  # 19 channels have 190
    return {"training": {"optimizer": "adam", "learning_rate": rate, "weight_decay": penalty}}


def _for_one_person(study: Tables) -> Tables:
    """The arms would all be the same."""
    alone = _at(study, "simulation.protocol") == "intra"
    return {"simulation": {"arms": ["federated"]}} if alone else {}


def _for_shared_noise(study: Tables) -> Tables:
    if not _at(study, "privacy.shared_noise"):
        return {}
    sites, honest = _at(study, "simulation.sites", 0), _at(study, "privacy.honest_sites")
    count = len(sites) if isinstance(sites, dict) else sites
    least = max(n for n in (3, honest, type(count) is int and count // 2 + 1) if type(n) is int)
    return {
        "federation": {"secure_aggregation": True, "min_group": least},
        "privacy": {"sampling_rate": 1.0, "steps": 1},
    }


def _for_two_sites(study: Tables) -> Tables:
    masked = _at(study, "federation.secure_aggregation") and _at(study, "simulation.sites") == 2
    return {"federation": {"min_group": 2}} if masked else {}


def _for_honest_sites(study: Tables) -> Tables:
    """As many as are in the smallest sum that can be opened."""
    least = _at(study, "federation.min_group")
    return {"privacy": {"honest_sites": least}} if _at(study, "privacy.shared_noise") else {}


_LAYERS = (
    _recommended,
    _solver,
    _for_model,
    _for_a_base,
    _for_people,
    _for_clipped_sums,
    _for_privacy,
    _for_few_channels,
    _for_one_person,
    _for_shared_noise,
    _for_two_sites,
    _for_honest_sites,
)


def _applicable(recipe: Tables, stated: Tables) -> Tables:
    """A recipe's settings, less those whose needs the study contradicts."""
    # Privacy brings its own settings, and one person alone needs more epochs.
    alone = _at(stated, "simulation.protocol") == "intra"
    if "privacy" in stated or alone:
        return {}
    calm_end = _at(stated, "federation.rounds") is None  # the recipe's last rounds
    fedavg = _at(stated, "federation.strategy", "fedavg") == "fedavg"
    holds = {
        "adaptation.norm": _uses_whole_signal(stated) and _at(stated, "model.norm") != "group",
        "federation.average": calm_end and not _at(stated, "federation.validation"),
        "federation.momentum": calm_end and fedavg,
    }
    return {
        name: {key: value for key, value in table.items() if holds.get(f"{name}.{key}", True)}
        for name, table in recipe.items()
    }
