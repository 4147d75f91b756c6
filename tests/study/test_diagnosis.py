import numpy as np
import pytest
import torch
from scipy.special import expit
from sklearn.linear_model import Ridge
from sklearn.metrics import roc_auc_score

from client.learning.diagnosis.sums import folds_of, site_sums
from client.learning.examples import Examples
from cohorts import STUDY
from fedeeg.errors import InputError
from study import messages
from study.defaults import merge, resolve
from study.diagnosis import scores
from study.diagnosis.calibration import discriminant, score_moments
from study.diagnosis.fit import added, advance
from study.diagnosis.layout import initial_state
from study.global_model import initial_weights

D = 150  # features of five channels


def site(labels, seed, *, shift=0.0, effect=0.3, size=D):
    """Correlated features on unequal scales, and a window for each person."""
    rng, common, labels = np.random.default_rng(seed), np.random.default_rng(99), np.array(labels)
    x = rng.normal(size=(len(labels), size)) + rng.normal(size=(len(labels), 3)) @ common.normal(
        size=(3, size)
    )
    x += effect * common.normal(size=(3, size))[labels] + shift * rng.normal(size=size)
    x = (x * common.uniform(0.05, 1, size) + 2).astype(np.float32)
    return Examples(x, labels, np.array([f"{seed}-{n:03}" for n in range(len(labels))]))


def solved(study, sites, absent=lambda number, place: False):
    weights = initial_weights(study, "")
    state = initial_state(study, weights)
    for number in range(1, study.federation.rounds + 1):
        order = messages.Order(study=study, fold="", round=number, weights=weights, state=state)
        present = [(n, own) for n, own in enumerate(sites) if not absent(number, n)]
        sums = added(site_sums(order, own, name=str(n), device="cpu") for n, own in present)
        weights, state = advance(study, number, state, weights, sums)
    return weights, state


def direct(x, targets, shares):
    spread = np.sqrt(shares @ (x - shares @ x) ** 2)
    fit = Ridge(alpha=0.01 * D).fit(x / spread, targets, sample_weight=shares)
    return fit.coef_ / spread, fit.intercept_


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("away", [(), (1, 2)], ids=["everyone", "a late site"])
def test_the_sums_give_the_pooled_ridge_regression(n_classes, away):
    study = resolve(
        STUDY | {"classes": list("abc"[:n_classes]), "federation": {"rounds": 12 + 4 * len(away)}}
    )
    sites = [site(np.arange(n) % n_classes, n) for n in (9, 14)] + [site([0] * 11, 3)]
    _, state = solved(study, sites, lambda number, place: place == 1 and number in away)
    x, y = (np.concatenate([getattr(own, key) for own in sites]) for key in ("inputs", "labels"))
    weight, bias = direct(
        x.astype(float), np.eye(n_classes)[y], 1 / (n_classes * np.bincount(y)[y])
    )
    ours = x @ state["weight"][0].numpy().T + state["bias"][0].numpy()
    assert not state["harmonised"]
    np.testing.assert_allclose(ours, x @ weight.T + bias - 1 / n_classes, atol=2e-3)


def test_sites_that_differ_each_get_an_intercept_of_their_own():
    sites = [site([0] * n + [1] * (12 - n), n, shift=1.5) for n in (3, 8, 12)]
    _, state = solved(resolve(STUDY), sites)
    x = np.concatenate([own.inputs - own.inputs.mean(axis=0, dtype=float) for own in sites])
    y = np.concatenate([own.labels - own.labels.mean() for own in sites])
    weight, _ = direct(x, y, np.full(len(y), 1 / len(y)))
    assert state["harmonised"]
    np.testing.assert_allclose(x @ state["weight"][0, 1].numpy(), x @ weight, atol=2e-3)


def test_sites_of_one_class_each_are_not_harmonised_and_cannot_be_told_from_it():
    _, state = solved(resolve(STUDY), [site([0] * 10, 1, shift=2), site([1] * 10, 2, shift=2)])
    found = scores.cross_validated(state)
    assert not state["harmonised"] and found["within_site_auc"] is None
    assert found["site_alone"]["balanced_accuracy"] == 1


def test_cross_validation_scores_nobody_by_a_model_that_saw_them():
    """These features could fit any labels."""
    found = [
        scores.cross_validated(
            solved(resolve(STUDY), [site([0, 1] * 15, 10 * seed + n, effect=0) for n in range(3)])[
                1
            ]
        )
        for seed in range(3)
    ]
    assert all(own["people"] == 90 for own in found)
    assert abs(np.mean([own["auc"] for own in found]) - 0.5) < 0.1
    assert np.mean([own["brier"] for own in found]) < 0.265


def test_probabilities_are_as_often_right_as_they_say_for_new_people():
    weights, _ = solved(resolve(STUDY), [site([0, 0, 1] * 20, n, effect=0.15) for n in range(3)])
    new = site([0, 1] * 2000, 7, effect=0.15)
    logits = (
        new.inputs @ weights["classifier.weight"].numpy().T + weights["classifier.bias"].numpy()
    )
    p = expit(logits[:, 1] - logits[:, 0])
    accuracy = ((p > 0.5) == new.labels).mean()
    assert 0.65 < accuracy < 0.92 and abs(np.maximum(p, 1 - p).mean() - accuracy) < 0.07


def test_calibration_finds_the_factor_and_threshold_of_gaussian_scores():
    labels = np.arange(40_000) % 4 == 0
    score = np.random.default_rng(0).normal(labels + 0.5, 2)  # the log odds are (score - 1) / 4
    moments = score_moments(
        np.column_stack([-score, score]) / 2, np.eye(2)[labels * 1], np.full((len(labels), 2), 0.5)
    )
    matrix, class_logits = discriminant(moments, shifts=True)
    logits = matrix @ [-1, 1] + class_logits.mean(axis=0)
    assert logits[1] - logits[0] == pytest.approx((2 - 1) / 4, rel=0.1)


@pytest.mark.parametrize("seed", range(20))
def test_no_class_is_cut_into_parts_smaller_than_the_policy_allows(seed):
    rng = np.random.default_rng(seed)
    least, n_folds = rng.integers(1, 6), rng.integers(2, 11)
    own = site(np.repeat([0, 1], rng.integers(least, 30, 2)), seed)
    folds = folds_of(own, n_folds, "North", least)
    assert set(folds) <= set(range(1, n_folds + 1))
    assert np.unique([folds, own.person_labels], axis=1, return_counts=True)[1].min() >= least


def test_scores_over_people():
    labels, p = (
        np.array([0] * 6 + [1] * 4),
        np.array([0.1, 0.2, 0.3, 0.4, 0.6, 0.7, 0.4, 0.8, 0.9, 0.65]),
    )
    both, at = np.column_stack([1 - p, p]), np.arange(10) % 2 == 0
    pairs = sum(scores.within_site_pairs(labels[own], both[own]) for own in (at, ~at))
    found = scores.person_scores(
        np.array([[4, 2], [1, 3]]), scores.contrasts_of(labels, both), pairs
    )
    assert (found["sensitivity"], found["specificity"]) == (0.75, pytest.approx(2 / 3))
    assert found["sensitivity_interval"] == pytest.approx([0.3006, 0.9544], abs=1e-4)
    assert found["balanced_accuracy"] == pytest.approx(17 / 24)
    assert found["interval"] == pytest.approx([0.418, 0.864], abs=2e-3)
    assert found["auc"] == pytest.approx(roc_auc_score(labels, p))
    assert found["within_site_auc"] == pytest.approx(10 / 12)


def test_the_interval_of_the_auc_covers_the_truth():
    rng, labels, covered = np.random.default_rng(0), np.repeat([0, 1], 20), []
    for _ in range(200):
        p = expit(rng.normal(1.466 * labels))  # an AUC of 0.85
        contrasts = [(labels == 1, p)]
        low, high = scores.person_scores(np.eye(2, dtype=int) * 20, contrasts, np.zeros(3))[
            "auc_interval"
        ]
        covered.append(low <= 0.85 <= high)
    assert 0.92 <= np.mean(covered) < 1


@pytest.mark.parametrize(
    ("stated", "optimizer", "folds"),
    [
        ({}, "ridge", 5),
        ({"federation": {"cross_validation": 0}}, "ridge", 0),
        ({"privacy": {"epsilon": 8.0}}, "clipped-sums", 0),
        ({"privacy": {"epsilon": 8.0, "unit": "window"}}, "adam", 0),
        ({"training": {"learning_rate": 0.1}}, "adam", 2),
        ({"federation": {"strategy": "median"}}, "adam", 0),
        ({"model": {"name": "camnn", "base": "none"}}, "adam", 2),
        ({"model": {"name": "camnn"}}, "ridge", 5),
    ],
)
def test_the_defaults_suit_people_and_what_else_is_stated(stated, optimizer, folds):
    study = resolve(merge(STUDY, stated))
    assert (study.training.optimizer, study.federation.cross_validation) == (optimizer, folds)
    assert (study.target_data, study.warnings) == ("none", [])


@pytest.mark.parametrize(
    ("stated", "why"),
    [
        ({"level": "window", "training": {"optimizer": "ridge"}}, "needs level"),
        ({"training": {"optimizer": "ridge", "batch_size": 8}}, "batch_size has no effect"),
        ({"training": {"optimizer": "ridge"}, "privacy": {"epsilon": 1.0}}, "privacy"),
        ({"model": {"name": "eegnet"}, "federation": {"harmonise": "always"}}, "harmonise needs"),
        ({"privacy": {"epsilon": 1.0}, "federation": {"cross_validation": 5}}, "without privacy"),
        (
            {"training": {"optimizer": "clipped-sums"}, "privacy": {"epsilon": 1.0, "steps": 2}},
            "1 for clip",
        ),
        ({"simulation": {"dataset": "moscow", "protocol": "intra"}}, "give their diagnosis away"),
    ],
)
def test_settings_that_cannot_work_are_refused(stated, why):
    with pytest.raises(InputError, match=why):
        resolve(merge(STUDY, stated))


def test_a_spoilt_state_or_sum_is_refused():
    study = resolve(STUDY)
    weights = initial_weights(study, "")
    state = initial_state(study, weights)
    order = messages.Order(study=study, fold="", round=1, weights=weights, state=state)
    for spoilt in (
        {},
        state | {"weight": state["weight"] / 0},
        state | {"weight": torch.zeros(99, 2, D).double()},
    ):
        with pytest.raises(messages.RefusedError, match="state does not fit"):
            messages.unpack_order(
                messages.pack_order(messages.Order(**vars(order) | {"state": spoilt}))
            )
    sums = site_sums(order, site([0, 1], 0), name="", device="cpu")
    for spoilt in ({}, sums | {"total": sums["total"] / 0}, sums | {"people": -sums["people"]}):
        with pytest.raises(messages.BadUpdateError):
            messages.unpack_update(
                messages.pack_update(messages.Update(weights={}, sums=spoilt)), order
            )


def test_a_rare_class_is_found_as_often_as_a_common_one():
    gaps = []
    for seed in range(5):
        weights, _ = solved(
            resolve(STUDY), [site([0] * 20 + [1] * 4, 10 * seed + n) for n in range(3)]
        )
        new = site([0, 1] * 500, 77)
        logits = (
            new.inputs @ weights["classifier.weight"].numpy().T + weights["classifier.bias"].numpy()
        )
        right = logits.argmax(axis=1) == new.labels
        gaps.append(right[::2].mean() - right[1::2].mean())
    assert abs(np.mean(gaps)) < 0.15
