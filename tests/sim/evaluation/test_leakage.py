"""What a reviewer would try."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from sim.evaluation import arms, trainers
from sim.evaluation.protocols import make_folds
from sim.evaluation.scores import Scorer
from sim.run import prepare


def prepared(study):
    experiment, _, sites = prepare(study)
    return experiment, make_folds(study, study.simulation, experiment.windows, sites)


def run(experiment, fold, arm="federated"):
    return arms.run_arm(experiment, fold, arm, lambda share, text: None)


def with_windows(experiment, **changes):
    return replace(experiment, windows=replace(experiment.windows, **changes))


def test_labels_swapped_in_half_the_subjects_give_chance(make_study):
    experiment, folds = prepared(
        make_study(
            training={"weight_decay": 0.0, "learning_rate": 0.3},  # free to memorise
            simulation={"synthetic_subjects": 80},
        )
    )

    def accuracy(experiment, folds):
        outcomes = [run(experiment, fold) for fold in folds]
        return Scorer(experiment, folds).arm(outcomes)["balanced_accuracy"]

    windows = experiment.windows
    half = np.isin(
        windows.subjects, np.random.default_rng(0).permutation(list(experiment.homes))[:40]
    )
    swapped = with_windows(experiment, labels=windows.labels ^ half)
    assert 0.7 < accuracy(experiment, folds) < 0.95  # learnable, but not trivially
    assert accuracy(swapped, folds) == pytest.approx(0.5, abs=0.05)
    # The control: a split by window does learn each subject's labels, so this test can fail.
    fifth = np.arange(len(windows)) % 5 == 0
    leaky = replace(folds[0], train={"site-1": np.flatnonzero(~fifth)}, test=np.flatnonzero(fifth))
    assert accuracy(swapped, [leaky]) > 0.55


@pytest.mark.parametrize("name", ["tangent", "camnn"])
def test_test_subjects_have_no_effect_on_the_model(make_study, name):
    simulation = {"protocol": "holdout", "synthetic_subjects": 4}
    experiment, [fold] = prepared(make_study(model={"name": name}, simulation=simulation))
    inputs, labels = experiment.inputs.copy(), experiment.windows.labels.copy()
    inputs[fold.test], labels[fold.test] = 5 * inputs[fold.test] + 1, 0
    changed = replace(with_windows(experiment, labels=labels), inputs=inputs)
    first, second = run(experiment, fold), run(changed, fold)
    assert first.weights
    torch.testing.assert_close(first.weights, second.weights, rtol=0, atol=0)
    assert not np.array_equal(first.probabilities, second.probabilities)


@pytest.mark.parametrize("protocol", ["intra", "adaptive"])
def test_within_a_subject_scored_windows_inform_nothing(make_study, protocol):
    experiment, [fold, *_] = prepared(make_study(simulation={"protocol": protocol}))
    watched, *others = fold.adaptations[0].test if fold.adaptations else fold.test
    signals, labels = experiment.windows.signals.copy(), experiment.windows.labels.copy()
    signals[others] *= 9
    labels[[watched, *others]] ^= 1
    first = run(experiment, fold).probabilities
    second = run(with_windows(experiment, signals=signals, labels=labels), fold).probabilities
    row = fold.test.tolist().index(watched)
    assert np.array_equal(first[row], second[row])
    assert not np.array_equal(first, second)


def test_a_virtual_site_holds_only_its_own_training_subjects(make_study, monkeypatch):
    experiment, [fold, *_] = prepared(make_study())
    sites, real_app = [], trainers.client_app
    monkeypatch.setattr(trainers, "client_app", lambda site: sites.append(site) or real_app(site))
    run(experiment, fold)
    owner = {
        row.tobytes(): s
        for row, s in zip(experiment.inputs, experiment.windows.subjects, strict=True)
    }
    assert len(sites) == 2
    for site in sites:
        examples = site.examples(experiment.study)
        inputs = examples.batch(np.arange(len(examples)), "cpu")[0].numpy()
        members = {subject for subject, home in experiment.homes.items() if home == site.name}
        assert {owner[row.tobytes()] for row in inputs} == members - set(
            experiment.windows.subjects[fold.test]
        )


def test_the_local_arm_scores_a_subject_with_their_own_sites_model(make_study):
    experiment, [fold, *_] = prepared(make_study(simulation={"folds": 2}))
    local = run(experiment, fold, "local").probabilities
    homes = np.array([experiment.homes[s] for s in experiment.windows.subjects[fold.test]])
    for site, own in fold.train.items():
        alone = run(experiment, replace(fold, train={site: own}), "pooled").probabilities
        np.testing.assert_allclose(local[homes == site], alone[homes == site], atol=1e-6)
        assert not np.allclose(local[homes != site], alone[homes != site], atol=1e-3)
    assert arms.workload(experiment, fold, "local") == arms.workload(experiment, fold, "federated")
