"""Whether a cohort is large enough for its epsilon to leave a useful model. A rule of thumb."""

import math

from models.registry import build_model
from models.tuning import tuned
from models.weights import trained_parameters
from study.privacy.accounting import calibrate
from study.schema import Study

TOO_SMALL = "WARNING: the cohort is too small"
# Units for each standard deviation of noise, at which half the gain over chance is gone.
_FOR_A_TASK, _FOR_A_DIAGNOSIS = 5, 25
_LINEAR_WEIGHTS = 228  # of the model that the first was measured on. Noise grows with their root


def units_needed(study: Study, sites: int = 1) -> int:
    """People or windows, over so many sites. It grows with the root of their number."""
    assert study.privacy
    rounds, mechanism = study.federation.rounds, calibrate(study.privacy, study.federation.rounds)
    # As if all steps were one, without sampling.
    noise = mechanism.alone.noise / math.sqrt(rounds * mechanism.steps) / mechanism.rate
    ratio: float = _FOR_A_DIAGNOSIS if study.level == "subject" else _FOR_A_TASK
    if not study.model.is_linear:
        trained = trained_parameters(tuned(build_model(study.spec), study.spec))
        weights = sum(parameter.numel() for parameter in trained.values())
        ratio = _FOR_A_DIAGNOSIS * math.sqrt(max(weights / _LINEAR_WEIGHTS, 1))
    return math.ceil(ratio * noise * math.sqrt(sites))


def too_small(study: Study, units: int, sites: int) -> str | None:
    """A warning, if so many `units` at so many `sites` are too few."""
    if not study.privacy or units >= (needed := units_needed(study, sites)):
        return None
    what = "people" if study.privacy.unit == "subject" else "windows"
    remedies = [
        f"more {what}",
        "a larger epsilon",
        *["shared noise"] * (sites > 2 and not study.shares_noise),
        *["training only a base's head"] * (not study.model.is_linear),
    ]
    return (
        f"{TOO_SMALL} for epsilon {study.privacy.epsilon:g} to leave a useful model. At {sites} "
        f"sites that takes about {needed:,} training {what}, and there are {units:,}. Try "
        f"{', '.join(remedies[:-1])} or {remedies[-1]}."
    )
