"""Our packages have names that researchers give their own files, such as models.py."""

import sys
from importlib.util import find_spec
from pathlib import Path

from fedeeg.errors import InputError

ROOT = Path(__file__).resolve().parents[1]  # holds all our packages
PACKAGES = ("models", "study", "client", "server", "sim")


class HiddenPackageError(InputError, ImportError):
    """Python finds another module under the name of one of our packages."""


def ignore_working_folder() -> None:
    """`python -m` looks for imports in the working folder first. Our programs need none from it."""
    if not sys.flags.safe_path and Path(sys.path[0]).resolve() != ROOT:
        del sys.path[0]


def require_own_packages() -> None:
    for name in PACKAGES:
        if (spec := find_spec(name)) is None:
            continue
        found = Path(spec.origin or next(iter(spec.submodule_search_locations or [name]))).resolve()
        if found != (ROOT / name / "__init__.py").resolve():
            raise HiddenPackageError(
                f"{found} hides fedeeg's own package {name!r}. Rename it, for example to "
                f"my_{name}, or start Python from another folder."
            )
