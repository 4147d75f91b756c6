from dataclasses import replace

import numpy as np
import pytest
import torch
from pyriemann.tangentspace import TangentSpace

from client.learning.alignment import model_inputs
from client.learning.cohort_inputs import cohort_inputs
from models.registry import build_model
from sim.run import prepare

RNG = np.random.default_rng(0)
SIGNALS = ((np.eye(8) + RNG.normal(0, 0.15, (8, 8))) @ RNG.normal(0, 20, (40, 8, 256))).astype("f4")


def test_euclidean_alignment_whitens_the_mean_covariance(make_study):
    aligned = model_inputs(build_model(make_study(model={"name": "camnn"}).spec), SIGNALS, SIGNALS)
    np.testing.assert_allclose((aligned @ aligned.mT).mean(axis=0) / 256, np.eye(8), atol=0.05)


def test_aligned_tangent_vectors_equal_pyriemanns(make_study):
    model = build_model(make_study().spec)
    bands = model.covariances(torch.tensor(SIGNALS)).numpy().swapaxes(0, 1)
    space = TangentSpace(metric={"mean": "logeuclid", "map": "riemann"})
    expected = np.hstack([space.fit_transform(band) for band in bands])
    np.testing.assert_allclose(model_inputs(model, SIGNALS, SIGNALS), expected, atol=1e-5)


def test_a_rhythm_lands_in_its_own_band(make_study):
    alpha = torch.sin(2 * torch.pi * 10 * torch.arange(256) / 128).expand(1, 8, 256)
    power = build_model(make_study().spec).covariances(alpha)[0, :, 0, 0]
    assert power[2] / power.sum() > 0.97


@pytest.mark.parametrize("name", ["tangent", "camnn"])
def test_a_subjects_inputs_ignore_labels_gain_and_other_subjects(make_study, name):
    study = make_study(model={"name": name}, simulation={"synthetic_subjects": 2})
    experiment, _, _ = prepare(study)
    windows = experiment.windows
    own = windows.subjects == "synthetic-01"
    signals = np.where(own[:, None, None], 8 * windows.signals, windows.signals[:, ::-1])
    changed = cohort_inputs(study, replace(windows, signals=signals, labels=windows.labels * 0))
    np.testing.assert_allclose(changed[own], experiment.inputs[own], atol=1e-4)
    assert not np.allclose(changed[~own], experiment.inputs[~own], atol=0.1)
