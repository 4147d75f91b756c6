"""What a model card may say of how a model was made and how it did. A record names no person.

A simulated model without privacy holds its record in its `origin`. Any other has it in a file
beside it: a deployed model has the same bytes everywhere and is scored after it is sent, and a
private one must hold nothing but what the guarantee covers.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from fedeeg.aliases import Json
from fedeeg.errors import InputError
from study.schema import Study

FORMAT = 1


class SiteRecord(BaseModel):
    """None stands for what is unknown or withheld, here and below."""

    trained: int | None = None
    held_out: int | None = None
    balanced_accuracy: float | None = None


class Record(BaseModel):
    written_by: str  # simulation, coordinator or site
    settings: dict[str, Json]  # the study's [training] and [federation]
    sites: dict[str, SiteRecord]
    unit: str = "subject"  # what the counts count
    balanced_accuracy: float | None = None
    interval: tuple[float, float] | None = None
    before_adaptation: float | None = None
    local: float | None = None  # of each site's own model
    credit: str | None = None
    notes: list[str] = []


def settings_of(study: Study) -> dict[str, Json]:
    return study.model_dump(include={"training", "federation"})


def scores_in(arms: Mapping[str, Json]) -> Json:
    """From the `arms` of a results.json."""
    federated = arms.get("federated", {})
    return {
        "balanced_accuracy": federated.get("balanced_accuracy"),
        "interval": federated.get("interval"),
        "before_adaptation": federated.get("before_adaptation", {}).get("balanced_accuracy"),
        "local": arms.get("local", {}).get("balanced_accuracy"),
    }


def companion_of(model: Path) -> Path:
    return model.with_suffix(".json")


def companion(model: bytes, record: Record, **more: Any) -> bytes:
    """The file that adds to the `origin` of the model with these bytes."""
    origin = {"record": record.model_dump(), **more}
    fields = {"format": FORMAT, "sha256": hashlib.sha256(model).hexdigest(), "origin": origin}
    return (json.dumps(fields, allow_nan=False) + "\n").encode()


def read_companion(model: Path) -> Json:
    """Nothing if there is none, or if it is another model's."""
    path = companion_of(model)
    if not path.is_file():
        return {}
    try:
        fields = json.loads(path.read_bytes())
        if fields.get("sha256") != hashlib.sha256(model.read_bytes()).hexdigest():
            return {}
        newer, origin = fields["format"] > FORMAT, dict(fields["origin"])
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged. Copy it again, or remove it.") from error
    if newer:
        raise InputError(f"{path} has format {fields['format']}. Upgrade fedeeg.")
    return origin
