"""Each signal's standard name and type."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from client.eeg import channels
from client.eeg.formats.source import Hints, Source, warn
from fedeeg.errors import InputError, abridge
from fedeeg.text import fold, tidy

_USUAL_UNITS = ("", "v", "mv", "uv", "μv", "nv", "microvolt", "microvolts")
_SYMBOLS = {1: "V", 1e-3: "mV", 1e-6: "µV", 1e-9: "nV"}


class NoVoltage(InputError):
    """The electrodes' unit is not that of EEG."""


def _distinct(names: Sequence[str]) -> list[str]:
    """A second `Cz` becomes `Cz#2`."""
    seen: Counter[str] = Counter()
    result: list[str] = []
    for name in names:
        seen[name] += 1
        result.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return result if len(set(result)) == len(result) else _distinct(result)


def identify(path: Path, source: Source, hints: Hints) -> tuple[list[str], list[str]]:
    """The names, which all differ, and MNE's types."""
    written = _distinct([tidy(name) or str(n) for n, name in enumerate(source.names, 1)])
    places = channels.electrodes(source.names)
    names: list[str] = []
    kinds: list[str] = []
    unplaced, repeated, odd_units, no_voltage = [], [], set(), {}
    for name, original, unit, place in zip(
        written, source.names, source.units, places, strict=True
    ):
        meant = hints.meaning(name)
        kind = channels.other_kind(name if meant is None else meant)
        if meant is not None:
            place = channels.electrode(meant)
        elif original in source.kinds:
            place, kind = None, source.kinds[original]
        elif place is None and channels.is_unplaced(name):
            unplaced.append(name)
        if place and not channels.volts_per(hints.unit or unit or "uV"):
            no_voltage[name], place = tidy(unit), None
        if place and not hints.unit and fold(unit) not in _USUAL_UNITS:
            odd_units.add(unit)
        if place and (place, "eeg") in zip(names, kinds, strict=True):
            repeated.append(name)
            place = None
        names.append(place or name)
        kinds.append("eeg" if place else kind)
    if no_voltage and "eeg" not in kinds:
        raise NoVoltage(
            f"{path} gives its electrodes the unit {next(iter(no_voltage.values()))!r}, which is "
            'not a voltage. If they are EEG, give the true unit in site.toml, as in unit = "uV".'
        )
    for name, unit in no_voltage.items():
        warn(f"{name} is not EEG, because its unit, {unit!r}, is not a voltage.")
    for unit in sorted(odd_units):
        warn(f"The unit {tidy(unit)!r} was read as {_SYMBOLS[channels.volts_per(unit) or 1]}.")
    if repeated:
        warn(
            f"An electrode appears twice. The first is used, and {abridge(repeated)} is not. "
            "To change that, rename them under [channels] in site.toml."
        )
    if unplaced:
        warn(
            f"The names {abridge(unplaced, 8)} give no place on the head, so these channels "
            "are not used. Name their electrodes under [channels] in site.toml."
        )
    order = sorted(range(len(names)), key=lambda index: kinds[index] != "eeg")  # EEG keeps its name
    unique = dict(zip(order, _distinct([names[index] for index in order]), strict=True))
    return [unique[index] for index in range(len(names))], kinds
