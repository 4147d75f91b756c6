"""Public names that have moved still import from where an earlier release had them."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each former module, its public names, and where they are now. Never remove an entry.
MOVED = {
    "client.alignment": {"model_inputs": "client.learning.alignment"},
    "client.training": {"predict": "client.learning.training"},
    "models.errors": {"InputError": "fedeeg.errors"},
}


class _Forwarder:
    """Finds and loads the former modules, so that no file of theirs stays among the real ones."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for name, home in MOVED[module.__name__].items():
            setattr(module, name, getattr(import_module(home), name))


def install() -> None:
    sys.meta_path.insert(0, _Forwarder())
