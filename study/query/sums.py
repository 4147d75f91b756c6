"""The sums that answer a query: one row for each group, to which each of its people adds.

Measures enter as logarithms, since powers and their ratios span decades. Each is centred and
scaled by a fixed range, so that nearly everyone lies between -1 and 1.
"""

import math

import numpy as np

from study.privacy.accounting import Mechanism, calibrate
from study.query_schema import Analysis, Budget, Query
from study.schema import Privacy
from study.spectrum import BANDS, FEATURES, RT

Blocks = dict[str, np.ndarray]

RANGES = (
    dict.fromkeys(BANDS, (0.1, 1000.0))  # µV²
    | {name: (0.01, 1.0) if name.startswith("R") else (0.03, 100.0) for name in FEATURES}
    | {RT: (0.1, 4.0)}  # seconds
)


def log_scale(names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The middle and half the width of each range, in decades."""
    low, high = np.log10(np.array([RANGES[name] for name in names]).reshape(-1, 2)).T
    return (low + high) / 2, (high - low) / 2


def shapes(query: Query) -> dict[str, tuple[int, ...]]:
    """A row's blocks, in order. The squares give intervals, and are not worth any epsilon."""
    analysis = query.analysis
    logs, erp = (len(analysis.summed),), (len(analysis.channels), len(analysis.erp_times))
    blocks = {"people": (1,), "logs": logs, "products": (len(analysis.lda),) * 2, "erp": erp}
    blocks |= {} if query.privacy else {"log_squares": logs, "erp_squares": erp}
    return {name: shape for name, shape in blocks.items() if math.prod(shape)}


def shape_of(query: Query) -> tuple[int, int]:
    return len(query.analysis.groups), sum(map(math.prod, shapes(query).values()))


def split(query: Query, sums: np.ndarray) -> Blocks:
    """Each block, with the groups first.

    From sums (n_groups, n_values) to arrays (n_groups, ...), whose other axes `shapes` gives.
    """
    found = shapes(query)
    parts = np.split(sums, np.cumsum([math.prod(shape) for shape in found.values()])[:-1], axis=1)
    return {name: x.reshape(-1, *found[name]) for name, x in zip(found, parts, strict=True)}


def row_of(query: Query, measures: dict[str, float], erp: np.ndarray) -> np.ndarray:
    """What one person adds to one group. Under differential privacy it is bounded.

    `erp` is (n_chans, n_times) in µV. The row is (n_values,), with the blocks of `shapes`.
    """
    analysis, budget = query.analysis, query.privacy
    middle, half = log_scale(analysis.summed)
    logs = (np.log10([measures[name] for name in analysis.summed]) - middle) / half
    if budget:  # an error would reveal the person, so what is not a number counts as zero
        logs, erp = np.nan_to_num(logs).clip(-1, 1), np.nan_to_num(erp, posinf=0, neginf=0)
        erp = erp / max(np.linalg.norm(erp) / (budget.erp_uv * math.sqrt(max(erp.size, 1))), 1)
    chosen = logs[lda_places(analysis)]
    blocks = {"people": np.ones(1), "logs": logs, "products": np.outer(chosen, chosen), "erp": erp}
    blocks |= {"log_squares": logs**2, "erp_squares": erp**2}
    return np.concatenate([blocks[name].ravel() for name in shapes(query)])


def lda_places(analysis: Analysis) -> list[int]:
    return [analysis.summed.index(name) for name in analysis.lda]


def mechanism(budget: Budget) -> Mechanism:
    """One Gaussian step without sampling, which the ledger accounts for like any other."""
    once = {"clip": 1.0, "sampling_rate": 1.0, "steps": 1, "learning_rate": 1.0}
    return calibrate(Privacy.model_validate(budget.model_dump(exclude={"erp_uv"}) | once), 1)


def noise_sd(query: Query) -> np.ndarray:
    """Of each number in one site's row. The blocks share the budget equally."""
    if not (budget := query.privacy):
        return np.zeros(shape_of(query)[1])
    sizes = {name: math.prod(shape) for name, shape in shapes(query).items()}
    rows = 1 if query.analysis.score else len(query.analysis.groups)  # that one person can be in
    sd = mechanism(budget).noise * math.sqrt(rows * len(sizes))
    lengths = [math.sqrt(n) * (budget.erp_uv if name == "erp" else 1) for name, n in sizes.items()]
    return sd * np.repeat(lengths, list(sizes.values()))
