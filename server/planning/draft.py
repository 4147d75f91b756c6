"""A study or a query from a few answers. All that is not asked keeps its default."""

import re
import tempfile
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import tomli_w

from fedeeg.errors import InputError, suggest
from fedeeg.text import fold, tidy
from models.montage import electrode_key
from server.enrolment.home import Federation
from server.enrolment.profiles import profiles
from server.planning.catalogue import Entry, keep
from study import query_schema
from study.defaults import read_study, resolve
from study.file import read_toml
from study.global_model import initial_weights, network_of
from study.query_schema import Proposal, is_query, read_query, validate_query
from study.schema import FORMAT, Study
from study.validation import Tables


@dataclass(frozen=True)
class Device:
    title: str
    channels: str


DEVICES = {
    "10-20": Device(
        "A clinical cap of the 10-20 system",
        "Fp1 Fp2 F3 F4 F7 F8 T7 T8 C3 C4 P7 P8 P3 P4 O1 O2 Fz Cz Pz",
    ),
    "epoc": Device("Emotiv EPOC", "AF3 AF4 F3 F4 F7 F8 FC5 FC6 T7 T8 P7 P8 O1 O2"),
    "insight": Device("Emotiv Insight", "AF3 AF4 T7 T8 Pz"),
    "muse": Device("Muse", "AF7 AF8 TP9 TP10"),
}
_BASELINE = re.compile(r"control|healthy|normal|rest|baseline|^hc$")


@dataclass(frozen=True, kw_only=True)
class Answers:
    classes: Sequence[str] = ()
    level: str | None = None
    device: str | None = None
    channels: Sequence[str] = ()
    model: str | None = None
    epsilon: float | None = None
    shared_noise: bool = False
    masked: bool = False
    min_group: int | None = None
    rounds: int | None = None
    seed: int | None = None
    # For a query.
    events: bool = False  # whether the classes are markers, with a trial after each
    measures: Sequence[str] = ()


def suggested(federation: Federation) -> Answers:
    """What the sites that sent a profile have in common."""
    known = [profile for profile in profiles(federation).values() if profile]
    if not known:
        return Answers()
    level = "subject" if all(profile.level == "subject" for profile in known) else "window"
    classes = _shared([profile.classes for profile in known], fold, len(known))
    if len(classes) < 2:  # a hospital may have only patients, or only controls
        classes = _shared([profile.classes for profile in known], fold, 1)
    return Answers(
        classes=sorted(classes, key=lambda name: not _BASELINE.search(fold(name))),
        level=level,
        channels=_shared([profile.channels for profile in known], electrode_key, len(known)),
    )


def _shared(lists: Collection[list[str]], key: Callable[[str], str], least: int) -> list[str]:
    counts = Counter(one for names in lists for one in set(map(key, names)))
    spelt: dict[str, str] = {}
    for name in (name for names in lists for name in names):
        spelt.setdefault(key(name), name)
    return [name for one, name in spelt.items() if counts[one] >= least]


def _channels(answers: Answers) -> list[str]:
    if answers.device and answers.channels:
        raise InputError("Give either a device or a list of channels, and not both.")
    if not answers.device:
        if not answers.channels:
            raise InputError("Choose a device, or list the channels.")
        return list(map(tidy, answers.channels))
    if not (device := DEVICES.get(answers.device.lower())):
        raise InputError(
            f"The device {answers.device!r:.40} is unknown. {suggest(answers.device, DEVICES)}"
        )
    return device.channels.split()


def _classes(answers: Answers, least: int) -> list[str]:
    classes = list(map(tidy, answers.classes))
    if len(set(map(fold, classes))) < max(len(classes), least):
        count = "two or more classes to tell apart" if least > 1 else "the classes to compare"
        raise InputError(f"Name {count}, each once, as in: rest, arithmetic.")
    return classes


def _stated(tables: Tables) -> Tables:
    inner = {k: _stated(v) if isinstance(v, dict) else v for k, v in tables.items()}
    return {k: v for k, v in inner.items() if v is not None and v is not False and v != {}}


def study_tables(answers: Answers) -> Tables:
    if answers.shared_noise and answers.epsilon is None:
        raise InputError("Sharing the noise needs noise. Choose an epsilon, or do not share it.")
    channels, masked = _channels(answers), answers.masked or answers.shared_noise
    tables = {
        "format": FORMAT,
        "seed": answers.seed,
        "classes": _classes(answers, 2),
        "level": answers.level,
        "signal": {"channels": channels, "reference": "none" if len(channels) == 1 else None},
        "model": {"name": answers.model and answers.model.lower()},
        "federation": {
            "rounds": answers.rounds,
            "secure_aggregation": masked,
            "min_group": answers.min_group if masked else None,
        },
        "privacy": {"epsilon": answers.epsilon, "shared_noise": answers.shared_noise},
    }
    return _stated(tables)


def query_tables(answers: Answers) -> Tables:
    if answers.model or answers.rounds is not None or answers.shared_noise:
        raise InputError("A query has no model, rounds or shared noise. Leave them out.")
    analysis: Tables = {"channels": _channels(answers), "conditions": _classes(answers, 1)}
    analysis |= {"measures": list(answers.measures)} if answers.measures else {}
    analysis |= {} if answers.events else {"trials": "classes", "window": [0.0, 2.0]}
    # Each further sum adds noise to all the others, and an ERP has hundreds.
    analysis |= {"erp": False} if answers.events and answers.epsilon is not None else {}
    group = answers.min_group if answers.masked else None
    others = {
        "seed": answers.seed,
        "federation": {"secure_aggregation": answers.masked, "min_group": group},
        "privacy": {"epsilon": answers.epsilon},
    }
    return {"format": query_schema.FORMAT, "analysis": analysis} | _stated(others)


def draft(federation: Federation, tables: Tables) -> Entry:
    proposal = validate_query(tables) if "analysis" in tables else _tried(resolve(tables))
    return _added(federation, proposal)


def _tried(study: Study) -> Study:
    initial_weights(study, "")  # a model that cannot take this signal says so now
    network_of(study)
    return study


def study_to_run(file: Path) -> Study:
    if file.is_file() and is_query(file):
        raise InputError(f"{file} is a query. Ask it with fedeeg-server query.")
    return _tried(read_study(file, at_site=False))


def add_upload(federation: Federation, name: str, content: bytes, start: bytes | None) -> Entry:
    """A study's or query's file, and any model that it starts from. No path in it is followed."""
    with tempfile.TemporaryDirectory(dir=federation.path, prefix=".") as folder:
        file, model = Path(folder, "upload.toml"), Path(folder, "start.safetensors")
        file.write_bytes(content)
        try:
            if is_query(file):
                return _added(federation, read_query(file))
            tables = read_toml(file, what="study", newest=FORMAT)
            tables.pop("simulation", None)
            if isinstance(own := tables.get("model"), dict) and "start_from" in own:
                if start is None:
                    raise InputError(f"{file} starts from a saved model. Choose that file too.")
                model.write_bytes(start)
                own["start_from"] = model.name
            elif start is not None:
                raise InputError(f"{file} has no model.start_from, so leave the saved model out.")
            file.write_bytes(tomli_w.dumps(tables).encode())
            return _added(federation, study_to_run(file))
        except InputError as error:
            text = str(error).replace(str(file), tidy(name)[:100])
            raise InputError(text.replace(str(model.resolve()), "The saved model")) from error


def _added(federation: Federation, proposal: Proposal) -> Entry:
    entry = keep(federation, proposal)
    federation.audit.append(f"{entry.kind} drafted", study=proposal.hash)
    return entry
