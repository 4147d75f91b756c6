"""The model card: the study, its sites, its guarantee, what was measured, and the limits."""

import re
from collections.abc import Iterator

from client.eeg.cleaning.mains import cleaning_in_words
from client.inference.model import Model
from fedeeg.aliases import Json
from fedeeg.formatting import decimal, percent
from fedeeg.text import tidy
from study.model_record import Record
from study.privacy.accounting import rounded_up, trust_in_words

_MARK = "<!-- fedeeg model card, format 1 -->"
_NO_RECORD = (
    "Not known. The model has no record of it, and the `.json` file of the same name that a study "
    "writes beside it is missing."
)


def model_card(model: Model, sha256: str) -> str:
    spec, origin = model.saved.spec, model.saved.origin
    title = f"{'Personalised ' * model.is_personal}{spec.name} for {', '.join(spec.classes)}"
    sections = {
        "Study": _study(model, sha256),
        "Sites and cohort": _sites(model),
        "Privacy": _privacy(model),
        "Accuracy": _accuracy(model),
        "Limits": ["\n".join(f"- {limit}" for limit in _limits(model))],
    }
    blocks = [f"# Model card: {_text(title)}", "For research only. This is not a medical device."]
    if origin.get("synthetic"):
        blocks.append("**It was trained on synthetic data, and says nothing about real EEG.**")
    for heading, paragraphs in sections.items():
        blocks += [f"## {heading}", *paragraphs]
    return "\n\n".join([*blocks, _MARK]) + "\n"


def _text(value: object) -> str:
    """Users' words must not become links, images, tags or table cells."""
    return re.sub(r"([\\`*_\[\]<>|#&~$@])", r"\\\1", tidy(str(value)))


def _table(head: list[str], rows: list[list[str]]) -> str:
    lines = [head, ["---"] * len(head), *([_text(cell) for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _study(model: Model, sha256: str) -> Iterator[str]:
    spec, signal, origin, record = model.saved.spec, model.signal, model.saved.origin, model.record
    band = "unfiltered" if signal.band == "none" else "{:g} to {:g} Hz".format(*signal.band)
    reference = "average reference" if signal.reference == "average" else "reference as recorded"
    rows = {
        "Data": f"{origin['dataset']}, in a simulated federation"
        if "dataset" in origin
        else origin.get("study") and f"Real sites, in the study {origin['study']}",
        "Credit": record and record.credit,
        "Model": f"{spec.name}, "
        + (f"from {spec.package}" if spec.package else f"preset {spec.preset}"),
        "Base": _base(origin["base"]) if "base" in origin else None,
        "Classes": ", ".join(spec.classes),
        "Channels": ", ".join(spec.channels),
        "Signal": f"{signal.sfreq:g} Hz, {band}, {reference}",
        "Cleaning": cleaning_in_words(signal) if signal.clean else "none",
        "Windows": f"{signal.window:g} s, one every {signal.step:g} s",
        "Alignment": signal.alignment,
        "Training": record and _training(record),
        "SHA-256 of the model file": sha256,
    }
    yield _table(["Item", "Value"], [[name, str(value)] for name, value in rows.items() if value])


def _base(base: Json) -> str:
    saw = f", which has seen {base['saw']}" if "saw" in base else ""
    return f"{base['sha256']}{saw}. The part that was trained: {base['tune']}"


def _training(record: Record) -> str:
    federation = record.settings["federation"]
    masked = ", with secure aggregation" * federation["secure_aggregation"]
    return f"{federation['rounds']} rounds of {federation['strategy']}{masked}"


def _count(value: int | None) -> str:
    return "–" if value is None else f"{value:,}"


def _sites(model: Model) -> Iterator[str]:
    if not (record := model.record):
        yield _NO_RECORD
        return
    if all(site.held_out is None for site in record.sites.values()):
        why = (
            "Under differential privacy they are"
            if model.saved.origin.get("privacy")
            else "They were"
        )
        yield f"{_text(', '.join(record.sites))}."
        yield f"The numbers of people are not given. {why} withheld."
    else:
        units = f"{_text(record.unit).capitalize()}s"
        rows = [
            [name, _count(site.trained), _count(site.held_out), percent(site.balanced_accuracy)]
            for name, site in record.sites.items()
        ]
        yield _table(
            ["Site", f"{units} trained on", f"{units} held out", "Balanced accuracy"], rows
        )
        if record.written_by == "coordinator":
            yield "Sites do not tell the coordinator how many people they train on."
    if record.written_by == "site":
        yield "A site knows only its own part. The coordinator's card lists every site."


def _privacy(model: Model) -> Iterator[str]:
    origin = model.saved.origin
    if not (privacy := origin.get("privacy")):
        yield "No differential privacy: the weights can reveal something of the data behind them."
    else:
        unit = "window, not per person" if privacy["unit"] == "window" else "subject"
        yield (
            f"Differential privacy with ε = {rounded_up(privacy['epsilon'])} and δ = "
            f"{decimal(privacy['delta'])} per {unit}, over the whole study at each site. It does "
            f"not cover {_text(', or '.join(privacy['not_covered']))}. {trust_in_words(privacy)}"
        )
        if "dataset" in origin:
            yield "**A simulation protects nobody**: its noise follows from the study's seed."
    if model.is_personal:
        yield "It was then adapted to one person's EEG. **No guarantee covers that person.**"


def _accuracy(model: Model) -> Iterator[str]:
    origin, record = model.saved.origin, model.record
    chance = f"Chance is {1 / len(model.classes):.1%}."
    if own := origin.get("personalised"):
        if "after" in own:
            kept = "" if own["fine_tuned"] else " That did not help, so the model is as before it."
            yield (
                f"For its own person, on {own['test_windows']:,} windows after the calibration, "
                f"balanced accuracy was {own['before']:.1%} before fine-tuning and "
                f"{own['after']:.1%} after.{kept} {chance}"
            )
        else:
            yield "It was calibrated without labels, so its accuracy for its person is not known."
        yield "What follows is about the shared model that it was made from."
    if not record:
        yield _NO_RECORD
    elif record.balanced_accuracy is None:
        yield (
            "Withheld, because the guarantee does not cover scores."
            if origin.get("privacy")
            else "Not given: no scores of this model were shared."
        )
    else:
        yield from _measured(record, chance)


def _measured(record: Record, chance: str) -> Iterator[str]:
    count = sum(site.held_out or 0 for site in record.sites.values())
    interval = "too few for an interval"
    if record.interval:
        interval = "95% interval {:.1%} to {:.1%}".format(*record.interval)
    yield (
        f"Balanced accuracy was **{percent(record.balanced_accuracy)}** on {count:,} held-out "
        f"{_text(record.unit)}{'s' * (count != 1)} ({interval}). {chance}"
    )
    others = {
        "Before adapting to each": record.before_adaptation,
        "With each site's own model instead": record.local,
    }
    scores = [site.balanced_accuracy for site in record.sites.values()]
    if len(known := [score for score in scores if score is not None]) > 1:
        others["At the worst site"] = min(known)
    if lines := [f"- {what}: {value:.1%}" for what, value in others.items() if value is not None]:
        yield "\n".join(lines)


def _limits(model: Model) -> Iterator[str]:
    adaptation, record = model.adaptation, model.record
    if model.is_personal:
        yield "It suits one person and headset, and may fade as days pass or electrodes move."
    elif model.aligns or adaptation.norm or adaptation.self_training:
        yield (
            "It calibrates on each new person's unlabelled signal, and the accuracy was measured "
            "so. That signal should hold the classes in the amounts that the study's people had."
        )
    if adaptation.self_training:
        yield (
            "Self-training is all or nothing: where its first guess about a person is wrong, "
            "nearly all their labels are swapped. A few test subjects may not show that."
        )
    if adaptation.norm or adaptation.self_training:
        yield (
            "As ONNX and live it is aligned, but adapts no further, so its accuracy is that before "
            "adapting. A personalised model keeps its adaptation."
        )
    if record and record.settings["federation"]["personal"] != "none":
        yield "Each site kept some weights of its own, and the scores were measured with those."
    yield "It always answers with one of its classes, whatever the person is doing."
    yield "Blinks and muscle are not removed, and it may rely on them."
    yield "Other devices, ages, conditions and tasks than the study's were not tested."
    if people := model.people:
        yield "It answers for a whole person, by the mean of their windows' logits."
        if people.harmonised:
            yield "Its sites were harmonised, so each site must centre it on its own people."
    if people and people.calibrated:
        yield "Its probabilities are calibrated for classes that are equally likely beforehand."
    else:
        yield "Its probabilities were not checked against how often it is right."
    yield from map(_text, record.notes if record else [])
