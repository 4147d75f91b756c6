"""Electrodes from a bipolar montage, such as Fp1-F7, F7-T7, T7-P7.

Pairs that form one connected chain fix its electrodes up to a common reference. Chains that do not
touch each other do not: how the left side differs from the right was never stored.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.sparse.csgraph import connected_components

from client.eeg import channels
from client.eeg.formats.source import Hints, Source, blamed_on, warn
from fedeeg.errors import InputError, abridge

_PROBES = 9  # seconds of the recording in which a flat pair is looked for


def without_pairs(path: Path, source: Source, hints: Hints) -> tuple[Source, Hints]:
    """As given, unless the EEG is mostly bipolar. Then its electrodes replace its pairs."""
    places = channels.electrodes(source.names)
    links = {
        n: leads
        for n, name in enumerate(source.names)
        if (leads := channels.difference(name))
        and hints.means_eeg(name)
        and name not in source.kinds
        and channels.volts_per(hints.unit or source.units[n] or "uV")
    }
    pairs = [n for n in links if channels.is_pair(source.names[n]) and not places[n]]
    chained = len({lead for n in pairs for lead in links[n]}) < 2 * len({links[n] for n in pairs})
    named = [source.names[n] for n in pairs if hints.meaning(source.names[n])]
    others = [
        name
        for n, (name, place) in enumerate(zip(source.names, places, strict=True))
        if n not in pairs and (place or channels.electrode(hints.meaning(name) or ""))
    ]
    is_lone = len(source.names) == 1 and hints.channels  # as a model of one channel takes it
    if len(pairs) <= len(others) or (named and not chained) or is_lone:
        if named:
            warn(
                f"These are bipolar pairs, and are used as the single electrodes that site.toml "
                f"names: {abridge(named)}. They do not compare with another site's electrodes."
            )
        return source, hints
    with blamed_on(path, "its samples cannot be read"):
        dead = _dead(source, list(links))
    electrodes = {lead for leads in links.values() for lead in leads} & set(channels.positions())
    picks, rebuilt, matrix = _largest_chain({n: links[n] for n in links if n not in dead})
    if len(rebuilt) <= max(len(electrodes) / 2, 2):
        raise InputError(
            f"{path} is in a bipolar montage whose chains do not connect, so its electrodes cannot "
            f"be rebuilt from {abridge((source.names[n] for n in pairs), 6)}. Export it in a "
            "referential montage, or as recorded."
        )
    warn(
        f"It is in a bipolar montage. {len(rebuilt)} electrodes were rebuilt from the pairs, "
        "against their average." + " The pairs' names in site.toml were not needed." * bool(named)
    )
    if lost := dict.fromkeys(source.names[n] for n in links if n not in picks):
        warn(f"These bipolar pairs are dead or do not connect, and are not used: {abridge(lost)}.")
    matrix *= [
        1e6 * (channels.volts_per(hints.unit or source.units[n] or "uV") or 1) for n in picks
    ]
    rest = [n for n in range(len(source.names)) if n not in links]

    def read(wanted: Sequence[int], start: int, stop: int) -> np.ndarray:
        data = source.read(picks + rest, start, stop)
        return np.vstack([matrix @ data[: len(picks)], data[len(picks) :]])[list(wanted)]

    used = {source.names[n] for n in picks}  # a fault in one of them spoils every electrode
    return replace(
        source,
        names=rebuilt + [source.names[n] for n in rest],
        units=["uV"] * len(rebuilt) + [hints.unit or source.units[n] for n in rest],
        read=read,
        marks=[replace(m, channel="") if m.channel in used else m for m in source.marks],
    ), replace(hints, unit=None)


def _dead(source: Source, picks: list[int]) -> set[int]:
    """A flat pair would make its two electrodes equal, and neither would look flat."""
    size = min(max(round(source.sfreq), 2), source.n_times)
    starts = np.linspace(0, source.n_times - size, _PROBES).astype(int).tolist()
    flat = np.mean([~(np.ptp(source.read(picks, at, at + size), 1) > 0) for at in starts], 0)
    return {
        n
        for n, share in zip(picks, flat, strict=True)
        if share > 0.5 or source.names[n] in source.bads
    }


def _largest_chain(links: dict[int, tuple[str, str]]) -> tuple[list[int], list[str], np.ndarray]:
    """Its signals, its electrodes, and the matrix (n_electrodes, n_signals) between them."""
    leads = list(dict.fromkeys(lead for pair in links.values() for lead in pair))
    on_scalp = np.array([lead in channels.positions() for lead in leads])
    if not on_scalp.any():
        return [], [], np.empty((0, 0))
    signs = np.array([[(lead == a) - (lead == b) for lead in leads] for a, b in links.values()])
    _, chain = connected_components(signs.T @ signs != 0)
    inside = chain == np.bincount(chain[on_scalp]).argmax()
    rows, wanted = signs[:, inside].any(axis=1), inside & on_scalp
    matrix = np.linalg.pinv(signs[rows].astype(float))[wanted]
    picks, names = np.array(list(links))[rows].tolist(), np.array(leads)[wanted].tolist()
    return picks, names, matrix - matrix.mean(axis=0)
