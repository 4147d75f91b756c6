"""Filling in what a study leaves unsaid. A resolved study states every value."""

from pathlib import Path

from models.errors import InputError
from models.file import SavedModel, load_model
from models.registry import architecture
from study.file import Tables, read_tables
from study.schema import SIGNAL_DEFAULTS, Signal, Study
from study.validation import check_keys, validate

RECOMMENDED_MODEL = "tangent"

# Where a model departs from the schema's defaults, which are the 3D CNN paper's schedule.
_MODEL_DEFAULTS: dict[str, Tables] = {
    "tangent": {
        "training": {
            "optimizer": "sgd",
            "learning_rate": 0.03,
            "decay": 0.5,
            "weight_decay": 1.0,
            "batch_size": 128,
            "local_epochs": 3,
        },
        "federation": {"rounds": 20},
    },
}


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


def merge(*layers: Tables) -> Tables:
    """Later layers win, key by key within each table."""
    merged: Tables = {}
    for layer in layers:
        for name, value in layer.items():
            both_tables = isinstance(value, dict) and isinstance(merged.get(name), dict)
            merged[name] = merged[name] | value if both_tables else value
    return merged


def resolve(tables: Tables, *, data_defaults: Tables | None = None) -> Study:
    """`tables` wins over the model it starts from, then the data's defaults, then the model's."""
    check_keys(tables)
    start_from = tables.get("model", {}).get("start_from")
    start = load_model(start_from) if isinstance(start_from, str) else None
    stated = merge(data_defaults or {}, _inherited(start) if start else {}, tables)
    name = str(stated.get("model", {}).get("name", RECOMMENDED_MODEL))
    model = {"name": name, "preset": architecture(name).presets[0]}
    defaults = merge({"model": model, "signal": SIGNAL_DEFAULTS}, _MODEL_DEFAULTS.get(name, {}))
    if "privacy" in stated:
        defaults = merge(defaults, _private_tables(name, stated["privacy"].get("unit", "subject")))
    study = validate(merge(defaults, stated))
    if name == "tangent":
        study = validate(merge(defaults, _tangent_tables(study.signal), stated))
    if "name" not in stated.get("model", {}) and _suits_self_training(study):
        study = validate(
            merge(
                study.model_dump(exclude_none=True), {"adaptation": {"self_training": True}}, stated
            )
        )
    if start:
        _require_same_input(study, start)
    return study


def read_study(path: Path, *, at_site: bool = True) -> Study:
    """A study for real sites: with no data set to take classes and channels from."""
    tables = read_tables(path)
    tables.pop("simulation", None)
    if (
        at_site
        and isinstance(model := tables.get("model"), dict)
        and not Path(str(model.get("start_from"))).exists()
    ):
        model.pop("start_from", None)  # it lies at the coordinator
    try:
        return resolve(tables)
    except InputError as error:
        raise InputError(f"In {path}: {error}") from error


def _suits_self_training(study: Study) -> bool:
    """The recommended recipe adds it to `tangent`, where a new person's signal is used anyway."""
    whole = study.adaptation.calibration == "whole"
    labelled = study.simulation and study.simulation.protocol in ("adaptive", "intra")
    return study.signal.alignment != "none" and whole and not labelled


def _private_tables(model: str, unit: object) -> Tables:
    linear, known = model == "tangent", "window" if unit == "window" else "subject"
    recipe = (_PRIVATE_TANGENT if linear else _PRIVATE_NETWORK)[known]
    return {
        "model": {"preset": "damped" if known == "window" else "diagonal"}
        if linear
        else {"norm": "group"},
        "federation": {"weighting": "equal", "rounds": 10 if linear else 20},
        "privacy": {"unit": known, "delta": 1e-5, **recipe},
    }


def _tangent_tables(signal: Signal) -> Tables:
    """Few unaligned features share one large offset, which SGD and a strong penalty underfit."""
    n_chans = len(signal.channels)
    if signal.alignment != "none" or n_chans > 8:
        return {}
    pairs = n_chans * (n_chans + 1) / 2
    rate, penalty = round(1 / (6 * pairs), 4), round(pairs / 190, 4)  # 19 channels have 190
    return {"training": {"optimizer": "adam", "learning_rate": rate, "weight_decay": penalty}}


def _inherited(start: SavedModel) -> Tables:
    model = {"name": start.spec.name, "preset": start.spec.preset, "norm": start.spec.norm}
    return {"model": model, "signal": start.preprocessing}


def _require_same_input(study: Study, start: SavedModel) -> None:
    for table, values in _inherited(start).items():
        for key, theirs in values.items():
            ours = getattr(getattr(study, table), key)
            if key not in ("step", "max_interpolated") and ours != theirs:
                raise InputError(
                    f"{study.model.start_from} was trained with {table}.{key} = {theirs!r}, and "
                    f"this study has {ours!r}. Leave the key out, or start from another model."
                )
