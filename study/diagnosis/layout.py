"""What travels beside the weights: the coordinator's state, and the sums that each site adds.

Model 0 trains on everyone. Under cross-validation, model k trains without the people of fold k,
and scores them. Every sum is over people, so the coordinator needs only the total over the sites.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch

from fedeeg.errors import InputError
from models.networks.tangent import Tangent
from models.registry import build_model
from models.spec import ModelSpec
from models.weights import Weights, prefixed
from study.clipped_sums import method_of
from study.schema import Study

BINS, LOGIT_RANGE = 80, 8.0  # of the histograms of held-out probabilities, on the logit scale


@lru_cache(8)
def describer(spec: ModelSpec) -> Any:
    """Gives the features by which a recording is compared with those that a model trained on."""
    if spec.tune == "head":  # the inputs are its features already, so only their layout counts
        return build_model(spec)
    try:
        return Tangent(spec if spec.name == "tangent" else replace(spec, preset="cross-spectral"))
    except InputError:  # a network may take windows that are too short for a spectrum
        return None


def n_features(spec: ModelSpec) -> int:
    return reader.classifier.in_features if (reader := describer(spec)) else 0


def _zeros(**shapes: tuple[int, ...]) -> Weights:
    return {name: torch.zeros(shape, dtype=torch.float64) for name, shape in shapes.items()}


def _sizes(study: Study) -> tuple[int, int, int]:
    return study.federation.cross_validation + 1, len(study.classes), n_features(study.spec)


def _fold_models(study: Study, weights: Weights) -> Weights:
    folds = range(1, study.federation.cross_validation + 1)
    return {k: v.double() for n in folds for k, v in prefixed(f"fold-{n}", weights).items()}


def _tally(n_classes: int) -> Weights:
    return _zeros(
        confusion=(n_classes, n_classes),
        histogram=(n_classes, n_classes, BINS),  # by true class, and the class of the probability
        pairs=(3,),  # of people of one site and different classes
        site_guess=(n_classes, 2),  # people whom their site alone gives away, and all
    )


def initial_state(study: Study, weights: Weights) -> Weights:
    """Empty where sites send only weights. `weights` are the model's first."""
    if study.from_clipped_sums:
        return _zeros(**method_of(study).shapes(study)[0])
    if study.level != "subject" or study.privacy:
        return {}
    m, c, d = _sizes(study)
    state = _zeros(people=(c,), centre=(d,), spread=(d,), harmonised=())
    state |= _zeros(matrix=(c, c), class_logits=(c, c))  # the calibration, once there is one
    state |= prefixed("tally", _tally(c))
    if study.from_sums:
        return state | _zeros(weight=(m, c, d), bias=(m, c), direction=(m, c, d))
    return state | _fold_models(study, weights)


def empty_sums(study: Study, weights: Weights) -> Weights:
    """Zeros in the shape of a site's sums."""
    if study.from_clipped_sums:
        return _zeros(**method_of(study).shapes(study)[1])
    if study.level != "subject" or study.privacy:
        return {}
    m, c, d = _sizes(study)
    sums = _zeros(people=(c,), features=(2, d), held_out=(c, 2 * c + 1, 2 * c + 1)) | prefixed(
        "tally", _tally(c)
    )
    if study.from_sums:
        return sums | _zeros(
            sites=(),
            label_scatter=(c, c),  # within the sites
            count=(m, c),
            total=(2, m, c, d),  # of the features as they are, and centred on their site
            square=(2, m, c, d),
            along_weight=(m, c, c, d),  # features times their score, by class and by output
            along_direction=(m, c, c, d),
        )
    return sums | _zeros(fold_people=(m - 1,)) | _fold_models(study, weights)
