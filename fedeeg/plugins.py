"""Networks and data sets that other installed packages offer, as entry points.

A name only ever chooses among those. It is never taken for a module or a path.
"""

import importlib
import re
from dataclasses import dataclass
from importlib import metadata
from typing import Any

from fedeeg.errors import InputError

MODELS, DATASETS = "fedeeg.models", "fedeeg.datasets"
NAME = re.compile(r"[a-z0-9][a-z0-9_.-]{0,63}")
# A package and its version, as pip spells them. It leaves no room for an option or an address.
PACKAGE = re.compile(
    r"(?=.{1,100}\Z)[a-z0-9]+(-[a-z0-9]+)*=="
    r"([0-9]+!)?[0-9]+(\.[0-9]+)*((a|b|rc)[0-9]+)?(\.post[0-9]+)?(\.dev[0-9]+)?"
    r"(\+[a-z0-9]+(\.[a-z0-9]+)*)?"
)


@dataclass(frozen=True)
class Plugin:
    package: str  # name==version
    entry: metadata.EntryPoint

    def load(self) -> Any:
        importlib.invalidate_caches()  # it may have been installed since this program started
        try:
            found = self.entry.load()
        except (Exception, SystemExit) as error:
            raise InputError(
                f"The package {in_words(self.package)} offers {self.entry.name}, which cannot be "
                f"imported ({type(error).__name__}: {error}). Install the package again with what "
                "it depends on, or tell its authors."
            ) from error
        _LOADED[self.entry.group, self.entry.name.lower()] = self
        return found


# Their code stays in this process, whichever version is installed afterwards.
_LOADED: dict[tuple[str, str], Plugin] = {}


def offered(group: str) -> list[str]:
    names = {entry.name.lower() for entry in metadata.entry_points(group=group)}
    return sorted(filter(NAME.fullmatch, names))


def find_plugin(group: str, name: str) -> Plugin | None:
    """It imports nothing."""
    if loaded := _LOADED.get((group, name)):
        return loaded
    found = {
        f"{re.sub(r'[-_.]+', '-', entry.dist.name)}=={entry.dist.version}".lower(): entry
        for entry in metadata.entry_points(group=group)
        if entry.dist and entry.name.lower() == name and NAME.fullmatch(name)
    }
    if len(found) > 1:
        raise InputError(
            f"The packages {' and '.join(map(in_words, sorted(found)))} each offer {name}. "
            "Uninstall all but one."
        )
    return Plugin(*found.popitem()) if found else None


def in_words(package: str) -> str:
    return package.replace("==", " ")


def missing(name: str, package: str, installed: Plugin | None) -> InputError:
    """For a study or model file that names a package. Whoever wrote it chose these words."""
    if not (NAME.fullmatch(name) and PACKAGE.fullmatch(package)):
        return InputError("The network's package is not named as NAME==VERSION. Ask for it again.")
    wanted, version = package.split("==")
    here = f"Here it comes from {in_words(installed.package)}" if installed else "It is not here"
    return InputError(
        f"The network {name!r} is said to come from the package {wanted!r}, version {version}. "
        f"{here}. Whoever wrote the study or model chose that name, and fedeeg does not vouch for "
        "it. A package can read and send anything on this machine, so find out who publishes it. "
        f"If you trust them, install {package} with pip, and start fedeeg again."
    )
