"""Membership inference against a study's own model.

Each trial tosses a coin for every window, or every subject, and federates those that came up. The
attacker scores each by how much better that model fits it than reference models that lacked it.
"""

import json
import math
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

import joblib
import numpy as np
import torch
from rich.console import Console
from scipy import optimize, stats
from sklearn.metrics import roc_auc_score

from client.learning.device import reproducible
from client.learning.dp.examples import window_roles
from client.learning.examples import Examples
from client.learning.training import model_with
from fedeeg.aliases import Json
from fedeeg.atomic import write_atomically
from server.rounds import Round
from sim.evaluation.experiment import Experiment
from sim.evaluation.trainers import federate
from sim.execution.workers import count_jobs, pool_of
from sim.run import prepare
from study.global_model import initial_weights
from study.privacy.accounting import spent
from study.schema import Study, Unit
from study.seeds import derive_seed

FORMAT = 1
CONFIDENCE = 0.95
_REFERENCES = 8
_GUESSED = {"window": 0.02, "subject": 0.2}  # the share at each end of the scores; fixed beforehand


def run_audit(
    studies: Sequence[Study],
    out: Path,
    *,
    trials: int,
    device: str = "auto",
    jobs: int | None = None,
    console: Console | None = None,
) -> Json:
    console, attacks = console or Console(quiet=True), []
    for study in studies:
        experiment, dataset, _ = prepare(study, device=device)
        out.mkdir(parents=True, exist_ok=True)
        for unit in get_args(Unit):
            kind = "private" if study.privacy else "plain"
            console.print(f"Training {_REFERENCES + trials} {kind} models, to attack by {unit}.")
            attacks.append(_attack(experiment, unit, trials, jobs))
    audit = {
        "format": FORMAT,
        "dataset": experiment.simulation.dataset,
        "synthetic": dataset.synthetic,
        "model": study.model.name,
        "trials": trials,
        "confidence": CONFIDENCE,
        "attacks": attacks,
    }
    write_atomically(out / "audit.json", (json.dumps(audit, indent=1) + "\n").encode())
    return audit


def _attack(experiment: Experiment, unit: Unit, trials: int, jobs: int | None) -> Json:
    study, windows = experiment.study, experiment.windows
    everything = (
        np.arange(len(windows)),
        Examples(experiment.inputs, windows.labels, windows.subjects),
    )
    rows, examples = experiment.private or everything
    if unit == "window" and (apart := window_roles(study, windows)[0][rows]).any():
        rows, examples = rows[apart], examples.take(apart)  # an overlap would blur who is in
    owners = rows if unit == "window" else windows.subjects[rows]
    names, unit_of = np.unique(owners, return_inverse=True)
    coins = np.random.default_rng(derive_seed(study.seed, "audit", unit))
    halves = coins.random((_REFERENCES // 2, len(names))) < 0.5
    # Each reference has its opposite, so that every unit is outside half of them.
    members = np.concatenate([halves, ~halves, coins.random((trials, len(names))) < 0.5])
    homes = np.array([experiment.homes[subject] for subject in windows.subjects[rows]])
    fits = dict(
        pool_of(min(len(members), count_jobs(jobs, experiment.device)))(
            joblib.delayed(_fit)(study, examples, homes, own[unit_of], n, experiment.device)
            for n, own in enumerate(members)
        )
    )
    fit = np.array([np.bincount(unit_of, fits[n]) / np.bincount(unit_of) for n in sorted(fits)])
    outside = ~members[:_REFERENCES]
    scores = fit[_REFERENCES:] - (fit[:_REFERENCES] * outside).sum(axis=0) / outside.sum(axis=0)
    truth, each = members[_REFERENCES:], math.ceil(_GUESSED[unit] * len(names))
    ranked = np.take_along_axis(truth, scores.argsort(axis=1, kind="stable"), axis=1)
    right, guesses = int(ranked[:, -each:].sum() + (~ranked[:, :each]).sum()), 2 * each * trials
    privacy = spent(study, study.federation.rounds)
    delta = privacy["delta"] if privacy else 0.0
    return {
        "by": unit,
        "privacy": privacy,
        "claimed_epsilon": privacy["epsilon"] if privacy and privacy["unit"] == unit else None,
        "auc": float(roc_auc_score(truth.ravel(), scores.ravel())) if truth.std() else None,
        "guesses": guesses,
        "right": right,
        "epsilon_lower_bound": lower_bound(right, guesses, truth.size, delta),
    }


def _fit(
    study: Study, examples: Examples, homes: np.ndarray, member: np.ndarray, trial: int, device: str
) -> tuple[int, np.ndarray]:
    """By how much the trained model's logit for each window's own class leads the others'.

    `homes` (n,) names each example's site, and `member` (n,) is a mask of those trained on. Returns
    `trial` and the leads (n,).
    """
    sites = {str(site): examples.take(member & (homes == site)) for site in np.unique(homes)}
    # Under privacy a site answers even if it has no data, or its silence would tell.
    sites = {name: own for name, own in sites.items() if study.privacy or len(own.labels) > 1}
    # Masks take time, and change the model only where they carry the noise.
    open_sum = study.federation.model_copy(update={"secure_aggregation": study.shares_noise})
    study, fold = study.model_copy(update={"federation": open_sum}), f"audit-{trial}"
    last = deque([Round(number=0, weights=initial_weights(study, fold))], maxlen=1)
    with reproducible():
        if sites:
            federate(study, sites, fold, device, last.append)
        model = model_with(study, last[0].weights, device).eval()
        with torch.no_grad():
            batches = np.array_split(np.arange(len(examples)), len(examples) // 64 + 1)
            logits = torch.cat([model(examples.batch(rows, device)[0]) for rows in batches]).cpu()
    labels = torch.tensor(examples.labels)[:, None]
    others = logits.scatter(1, labels, -math.inf).logsumexp(dim=1)
    return trial, (logits.gather(1, labels)[:, 0] - others).numpy()


def lower_bound(right: int, guesses: int, coins: int, delta: float) -> float:
    """The largest epsilon that so many right guesses rule out.

    Steinke, Nasr and Jagielski, "Privacy auditing with one (1) training run", NeurIPS 2023.
    """

    def excess(epsilon: float) -> float:
        chance = stats.binom(guesses, 1 / (1 + math.exp(-epsilon)))
        short = np.arange(1, right + 1)
        near = (chance.pmf(right - short).cumsum() / short).max(initial=0)
        return chance.sf(right - 1) + 2 * coins * delta * near - (1 - CONFIDENCE)

    if excess(0) >= 0:
        return 0.0
    above = next(epsilon for epsilon in np.arange(0.1, 40, 0.1) if excess(epsilon) >= 0)
    return float(optimize.brentq(excess, above - 0.1, above))
