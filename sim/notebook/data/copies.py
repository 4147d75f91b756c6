"""Windows that repeat or overlap others, as their samples show."""

from collections import Counter

import numpy as np
from scipy.spatial import KDTree

from client.eeg.windows import Windows
from fedeeg.errors import InputError

_DIRECTIONS, _BATCH = 16, 256
_SAME = 0.02  # between windows of length 1: more than rounding, and far less than any other EEG
_FEWEST_VALUES = 32  # fewer could be alike by chance


def copies_in(windows: Windows) -> tuple[np.ndarray, list[str]]:
    """A mask (n,) of the windows to leave out, and warnings. Raises if a person is a copy."""
    repeated, contradicted = np.zeros(len(windows), dtype=bool), 0
    shared: Counter[tuple[str, str]] = Counter()
    for rows in _groups(np.asarray(windows.signals)):
        first, *others = dict.fromkeys(windows.subjects[rows].tolist())
        differs = len(set(windows.labels[rows])) > 1
        repeated[rows if others or differs else rows[1:]] = True
        shared.update((first, other) for other in others)
        contradicted += differs and not others
    sizes, warnings = Counter(windows.recordings.tolist()), []
    for (first, other), count in shared.items():
        theirs = set(windows.recordings[repeated & np.isin(windows.subjects, [first, other])])
        if 2 * count > min(sizes[name] for name in theirs):
            raise InputError(
                f"{first} and {other} have the same recording, in {count:,} windows, so it would "
                "leak across a split. Remove the copy, or give both one id."
            )
        warnings.append(
            f"LEAKAGE: {first} and {other} have the same signal in {count:,} of their windows, "
            "which were left out. If they are one person, this result is still too good."
        )
    if contradicted:
        warnings.append(f"WARNING: windows that have two labels were left out: {contradicted:,}.")
    return repeated, warnings


def _groups(signals: np.ndarray) -> list[np.ndarray]:
    """The rows of windows (n, n_chans, n_times) that are one, whatever their gain and offset."""
    size = signals.shape[1] * (signals.shape[2] - 1)
    if size < _FEWEST_VALUES or len(signals) < 2:
        return []
    directions = np.random.default_rng(0).normal(size=(size, _DIRECTIONS)).astype(np.float32)
    points = np.concatenate([
        np.diff(signals[start : start + _BATCH]).reshape(-1, size) @ directions
        for start in range(0, len(signals), _BATCH)
    ]).astype(float)  # fmt: skip
    tree = KDTree(points / np.linalg.norm(points, axis=1, keepdims=True).clip(1e-30))
    unplaced = np.isfinite(tree.query(tree.data, [2], distance_upper_bound=_SAME)[0][:, 0])
    groups = []
    for row in np.flatnonzero(unplaced):
        if unplaced[row]:
            groups.append(np.sort(tree.query_ball_point(tree.data[row], _SAME)))
            unplaced[groups[-1]] = False
    return groups


def starts_of(signals: np.ndarray) -> np.ndarray:
    """Where a recording's windows (n, n_chans, n_times) start, in samples from the first.

    A sliding window repeats the end of the one before it, and must not be tested after that one
    was trained on. Slopes are compared, since each window may have lost its own baseline.
    """
    steps = np.full(len(signals), signals.shape[2])
    for row in range(1, len(signals)):
        before, after = np.diff(signals[row - 1 : row + 1])
        tolerance = 1e-3 * np.median(abs(after))
        for shift in np.flatnonzero((abs(before - after[:, :1]) < tolerance).all(axis=0)):
            common = before[:, shift:]
            if common.size >= 8 and (abs(common - after[:, : common.shape[1]]) < tolerance).all():
                steps[row] = shift
                break
    return steps.cumsum() - steps[0]
