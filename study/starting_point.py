"""What a study starts from: a default base, a file that it names, or nothing."""

from collections.abc import Sequence

from fedeeg.errors import InputError
from models.bases import DEFAULTS, Base, file_in, find_base, open_base
from models.networks import bases
from study.schema import SHORT_HASH, SIGNAL_DEFAULTS, Study
from study.validation import Tables

FROM_SCRATCH = "none"  # as model.base
PRIVACY_TARGETS = {"epsilon", "delta", "unit", "shared_noise", "honest_sites"}


def start_of(stated: Tables, data_defaults: Tables, *, by_default: bool) -> Base | None:
    """The file that the study names, or else the default base if that suits it."""
    model = stated.get("model", {})
    if isinstance(path := model.get("start_from"), str):
        if model.get("base") == FROM_SCRATCH:
            raise InputError("A study cannot start both from scratch and from model.start_from.")
        start = open_base(path)
        if model.get("name", start.about.name) != start.about.name:
            raise InputError(
                f"{path} was trained with model.name = {start.about.name!r}, and this study has "
                f"{model['name']!r}. Change that key or --model, or start from another model."
            )
        return start
    if (wanted := model.get("base")) is not None:
        return find_base(wanted) if isinstance(wanted, str) and wanted.isalnum() else None
    if not isinstance(name := model.get("name"), str) or name not in DEFAULTS:
        return None
    asked = "tune" in model and (model["tune"] != "all" or "preset" not in model)
    asked = asked or model.get("preset") in tuple(bases.PRESETS)
    return (
        open_base(DEFAULTS[name])
        if asked or (by_default and _suits(stated, data_defaults))
        else None
    )


def _suits(stated: Tables, data_defaults: Tables) -> bool:
    """Whether the default base can read the signal, and nothing is set that is for training all."""
    signal = SIGNAL_DEFAULTS | data_defaults.get("signal", {}) | stated.get("signal", {})
    band, window = signal["band"], signal["window"]
    if not isinstance(window, int | float) or not window * bases.SFREQ + 0.5 >= bases.SHORTEST:
        return False
    can_resample = "sfreq" not in stated.get("signal", {}) and isinstance(band, list)
    can_resample = can_resample and all(
        isinstance(f, int | float) and f < bases.SFREQ / 2 for f in band
    )
    return (signal["sfreq"] == bases.SFREQ or can_resample) and not (
        stated.get("format") == 1  # it trained from scratch when it was stored
        or stated.get("training")
        or {"preset", "norm"} & set(stated["model"])
        or {"norm", "layers"} & set(stated.get("adaptation", {}))
        or stated.get("federation", {}).get("personal") in ("norm", "head")
        or set(stated.get("privacy", {})) - PRIVACY_TARGETS
    )


def inherited(start: Base, stated: Tables, level: object) -> Tables:
    """What the study takes over from it."""
    about, model = start.about, stated.get("model", {})
    network = {
        "name": about.name,
        "preset": about.presets[-(level == "subject")],
        "norm": about.norm,
    }
    if isinstance(model.get("start_from"), str):
        network["start_from"] = str(file_in(model["start_from"]))
    if not start.model:
        signal = {"sfreq": about.sfreq} if about.sfreq else {}
        return {"model": network | {"base": start.sha256, "tune": about.tune}, "signal": signal}
    # All of a trained model goes on training, unless it was frozen or cannot train privately.
    is_stuck = "privacy" in stated and about.norm == "batch" and about.name != "tangent"
    is_stuck = is_stuck and not start.model.spec.package
    usual = start.model.spec.tune if start.model.spec.tune != "all" or not is_stuck else "head"
    if model.get("tune", usual) != "all" or "base" in model or about.presets[0] in bases.PRESETS:
        network |= {"base": start.sha256, "tune": usual}
    return {"model": network, "signal": start.model.preprocessing}


def require_fit(study: Study, start: Base) -> None:
    about, model = start.about, study.model
    name = model.start_from or f"The base {start.sha256[:SHORT_HASH]}"
    if model.base not in (None, start.sha256):
        raise InputError(
            f"{name} is not the file that this study was written for: its SHA-256 is not "
            "model.base. Restore that file, or leave the key out."
        )
    fixed: dict[str, Sequence[object]] = {
        "model.name": [about.name],
        "model.preset": about.presets,
        "model.norm": [about.norm],
    }
    signal = (
        {"clean": False} | start.model.preprocessing  # older models do not say
        if start.model
        else {"sfreq": about.sfreq or study.signal.sfreq}
    )
    fixed |= {
        f"signal.{k}": [v] for k, v in signal.items() if k not in ("step", "max_interpolated")
    }
    for key, theirs in fixed.items():
        table, _, field = key.partition(".")
        if (ours := getattr(getattr(study, table), field)) not in theirs:
            raise InputError(
                f"{name} was trained with {key} = {theirs[0]!r}, and this study has {ours!r}. "
                "Leave the key out, or start from another model."
            )
    # Format 1 let any saved model train on, and says only that privacy does not cover it.
    if (
        study.privacy
        and (model.base or study.format > 1)
        and not (about.public or model.public_base)
    ):
        raise InputError(
            f"{name} has seen {about.saw}, which this study's privacy does not cover. If all its "
            "parties may learn of that data, give --public-base or set model.public_base = true."
        )
