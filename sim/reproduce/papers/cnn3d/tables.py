"""The paper's Tables 2 to 4, and its paired tests."""

import numpy as np

from models.networks.cnn3d import PRESETS
from sim.reproduce.papers.cnn3d import costs, published
from sim.reproduce.papers.cnn3d.published import METHODS, NETWORKS, PROPOSED, SCENARIOS
from sim.reproduce.papers.cnn3d.runs import BASE, Findings, Run
from sim.reproduce.reproduction import COLUMNS, Cell, Score, Table
from study import metrics

_ARMS = ("pooled", "federated")


def accuracies(found: Findings, run: Run) -> np.ndarray:
    """Each subject's balanced accuracy, as the mean over seeds."""
    return np.mean([metrics.subject_scores(counts) for counts in found.counts[run]], axis=0)


def f1_scores(found: Findings, run: Run) -> np.ndarray:
    """By subject, as the mean over seeds. Of two classes the second counts; more are averaged."""
    counts = np.array(found.counts[run])
    totals = counts.sum(axis=2) + counts.sum(axis=3)
    scores = 2 * counts.diagonal(axis1=2, axis2=3) / np.where(totals, totals, np.nan)
    return (scores[..., 1] if scores.shape[2] == 2 else np.nanmean(scores, axis=2)).mean(axis=0)


def _ours(found: Findings, run: Run, *, f1: bool = False) -> Score | None:
    if run not in found.counts:
        return None
    estimate = metrics.estimate((f1_scores if f1 else accuracies)(found, run))
    return Score(estimate.mean, estimate.interval)


def _theirs(figures: dict[str, float], scenario: str) -> Score | None:
    return Score(figures[scenario] / 100) if scenario in figures else None


def _rows(found: Findings, *, f1: bool) -> list[tuple[Cell, ...]]:
    published_figures = published.F1 if f1 else published.ACCURACY
    methods = [
        (name, method, "paper", published_figures[method]) for method, name in METHODS.items()
    ]
    methods.append((f"{METHODS[PROPOSED]} from its base", PROPOSED, BASE, {}))
    return [
        (
            f"{name}, {SCENARIOS[scenario]}",
            _theirs(figures, scenario),
            *(_ours(found, Run(method, scenario, arm, preset), f1=f1) for arm in _ARMS),
        )
        for scenario in SCENARIOS
        for name, method, preset, figures in methods
        if Run(method, scenario, preset=preset) in found.counts
    ]


def accuracy_table(found: Findings) -> Table:
    return Table(
        "Accuracy (the paper's Table 2)",
        ("Method", *COLUMNS),
        [(name, theirs, None, *ours) for name, theirs, *ours in _rows(found, f1=False)],
        "Ours are balanced accuracy, as the mean over subjects. The paper splits by subject or in "
        "time, so there is no leaky run: the sound column is its procedure, pooled. One subject's "
        "model has nothing to federate, and FBCSP is not federated.",
    )


def f1_table(found: Findings) -> Table:
    classes = found.study.classes
    which = f"Of the class {classes[1]}" if len(classes) == 2 else "Averaged over classes"
    return Table(
        "F1 score (the paper's Table 2)",
        ("Method", COLUMNS[0], *COLUMNS[2:]),
        _rows(found, f1=True),
        f"{which}, as the mean over subjects.",
    )


def paired_tests(found: Findings) -> Table:
    runs = [
        Run(method, scenario)
        for scenario in SCENARIOS
        for method in METHODS
        if method != PROPOSED and Run(method, scenario) in found.counts
    ]
    gains = [accuracies(found, Run(PROPOSED, r.scenario)) - accuracies(found, r) for r in runs]
    p_values = [metrics.paired_p_value(gain) for gain in gains]
    corrected = metrics.holm(p_values)
    rows: list[tuple[Cell, ...]] = [
        (f"{METHODS[run.method]}, {SCENARIOS[run.scenario]}", f"{100 * gain.mean():+.1f}", p, holm)
        for run, gain, p, holm in zip(runs, gains, p_values, corrected, strict=True)
    ]
    ahead = sum(
        bool(gain.mean() > 0 and p is not None and p < 0.05)
        for gain, p in zip(gains, p_values, strict=True)
    )
    return Table(
        "Paired t-tests of the 3D CNN against each baseline",
        ("Baseline", "3D CNN's lead, points", "p", "p, Holm-corrected"),
        rows,
        f"Two-sided, pooled, over {len(found.tested)} subjects. The paper finds the 3D CNN ahead "
        f"of the other methods with p < 0.05, uncorrected. Here it is in {ahead} of {len(rows)}.",
    )


def grid_table(found: Findings) -> Table:
    rows: list[tuple[Cell, ...]] = [
        (
            "{}×{}, {}".format(*PRESETS[preset], SCENARIOS[scenario]),
            _theirs(figures, scenario),
            _ours(found, Run(PROPOSED, scenario, preset=preset)),
        )
        for scenario in ("intra", "loso")
        for preset, figures in published.GRIDS.items()
    ]
    return Table(
        "Accuracy by the size of the grid (the paper's Table 3)",
        ("Grid", COLUMNS[0], COLUMNS[2]),
        rows,
        "A blank was not run: the schedule leaves it out, or the grid has too few cells."
        * any(row[2] is None for row in rows),
    )


def cost_table(device: str) -> Table:
    rows: list[tuple[Cell, ...]] = []
    for network, name in NETWORKS.items():
        ours, (size, training, test) = costs.measure(network, device), published.COSTS[network]
        times = training, ours.training_minutes, test, ours.test_milliseconds
        rows.append((name, size, ours.parameters, *times))
    measures = ("parameters", "training, min", "test, ms")
    return Table(
        "Parameters and times (the paper's Table 4)",
        ("Network", *(f"{whose} {what}" for what in measures for whose in ("Published", "Our"))),
        rows,
        "At the paper's shape, 28 channels × 400 samples. Our times are estimates, scaled up from "
        "a batch on one core or GPU of this machine: 30 epochs over 25 subjects, and a test of one "
        f"subject's {costs.SUBJECT_WINDOWS} windows. The paper does not name its hardware.",
    )
