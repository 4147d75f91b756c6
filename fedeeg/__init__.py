"""Train one EEG model across hospitals and classrooms without sharing a recording.

The public names are listed in `__init__.pyi`. Each is imported when it is first used, since most
need PyTorch or MNE. The modules of this package are the ground floor on which the others stand.
"""

import ast
import os
from importlib import import_module
from pathlib import Path
from typing import Any

from fedeeg import compat, imports

VERSION = "0.1.0"
__version__ = VERSION

# Flower reads these when it is imported, so every other package imports this one first.
os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
os.environ["FLWR_DISABLE_UPDATE_CHECK"] = "1"
compat.install()

_HOMES = {
    alias.name: str(line.module)
    for line in ast.parse(Path(__file__).with_suffix(".pyi").read_bytes()).body
    if isinstance(line, ast.ImportFrom)
    for alias in line.names
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fedeeg' has no attribute {name!r}")
    if not _HOMES[name].startswith("fedeeg."):  # `except fedeeg.InputError` must never raise
        imports.require_own_packages()
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
