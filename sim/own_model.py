"""What `evaluate` takes as its model."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from models.own.builder import with_gradients
from models.own.sources import Source
from models.registry import MODELS, OWN, own_architecture
from study.file import with_study_choices
from study.validation import Tables

Network = str | Mapping[str, Any] | Source | None


@contextmanager
def model_tables(model: Network) -> Iterator[Tables]:
    """The study's tables that name it. A user's own network has its name only within the block."""
    with with_gradients():
        if model is None:
            yield {}
        elif isinstance(model, str | Mapping):  # a name, or the whole [model] table
            table = {"name": model} if isinstance(model, str) else dict(model)
            yield with_study_choices({"model": table})
        else:
            MODELS[OWN] = own_architecture(model)
            try:
                yield {"model": {"name": OWN}}
            finally:
                del MODELS[OWN]
