"""The methods that adapt a model, each against what it claims."""

from collections import OrderedDict

import numpy as np
import pytest
import torch
from pyriemann.tangentspace import TangentSpace

from client.federation.app import Site, answer
from client.learning import adaptation
from client.learning.alignment import causal_inputs, model_inputs, network_for
from client.learning.augmentation import augmented, cropped, followers
from client.learning.examples import Examples
from client.learning.personal_weights import FileKeeper, Keeper
from client.learning.training import predict, set_aside
from models.weights import get_weights
from study.global_model import initial_weights
from study.messages import Order
from study.model_selection import chosen_round, select_weights
from study.schema import Federation, Training

RNG = np.random.default_rng(0)
# Mixed channels with a falling spectrum.
SIGNALS = (
    (np.eye(8) + RNG.normal(0, 0.15, (8, 8))) @ RNG.normal(0, 5, (40, 8, 256)).cumsum(axis=2)
).astype("f4")


def test_riemannian_alignment_equals_pyriemanns(make_study):
    model = network_for(make_study(signal={"alignment": "riemannian"}))
    bands = model.covariances(torch.tensor(SIGNALS)).numpy().swapaxes(0, 1)
    expected = np.hstack([TangentSpace(metric="riemann").fit_transform(band) for band in bands])
    np.testing.assert_allclose(model_inputs(model, SIGNALS, SIGNALS), expected, atol=1e-3)


def test_spectral_alignment_gives_every_band_the_same_power(make_study):
    model = network_for(make_study(model={"name": "camnn"}, signal={"alignment": "spectral"}))
    power = (np.abs(np.fft.rfft(model_inputs(model, SIGNALS, SIGNALS), norm="ortho")) ** 2).mean(
        axis=(0, 1)
    )
    bands = [power[2 * a : 2 * b].mean() for a, b in ((8, 12), (12, 20), (30, 40))]
    assert max(bands) < 1.3 * min(bands)  # ten times apart before
    assert power[81:].max() < 1e-9


@pytest.mark.parametrize(
    ("name", "alignment"), [("tangent", "euclidean"), ("camnn", "euclidean"), ("camnn", "spectral")]
)
def test_causal_alignment_uses_the_past_alone(make_study, monkeypatch, name, alignment):
    monkeypatch.setattr("client.learning.alignment._BATCH", 16)
    model = network_for(make_study(model={"name": name}, signal={"alignment": alignment}))
    streamed = causal_inputs(model, SIGNALS)
    for n in (0, 7, 39):
        np.testing.assert_allclose(
            streamed[n], model_inputs(model, SIGNALS[n : n + 1], SIGNALS[: n + 1])[0], atol=1e-3
        )


def test_adaptive_norm_takes_the_new_persons_statistics_and_changes_no_parameter(make_study):
    model = network_for(make_study(model={"name": "secnn-lstm"}))
    before = get_weights(model)
    adaptation.adapt_norm(model, SIGNALS)
    first = predict(model, SIGNALS)
    assert {key for key, value in get_weights(model).items() if not value.equal(before[key])} == {
        k for k in before if "running" in k
    }
    adaptation.adapt_norm(model, 30 * SIGNALS)
    np.testing.assert_allclose(predict(model, 30 * SIGNALS), first, atol=1e-3)


def test_self_training_finds_a_persons_own_clusters_from_a_weak_start(make_study):
    model, labels = network_for(make_study()), np.arange(200) % 2
    own, shared = RNG.normal(size=(2, model.classifier.in_features))
    features = (RNG.normal(size=(200, len(own))) + 0.3 * labels[:, None] * own + 5).astype("f4")
    with torch.no_grad():
        model.classifier.weight[1] = torch.tensor(0.3 * own + shared)
    assert (predict(model, features).argmax(axis=1) == labels).mean() < 0.8
    adaptation.self_train(model, features)
    assert (predict(model, features).argmax(axis=1) == labels).mean() > 0.93


def _linear(weight):
    """Any model whose last layer is called `classifier`."""
    head = torch.nn.Linear(*weight.shape[::-1])
    head.load_state_dict({"weight": torch.tensor(weight), "bias": torch.zeros(len(weight))})
    return torch.nn.Sequential(OrderedDict(classifier=head))


@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize("scale", [1e-3, 50])
def test_self_training_is_unsure_if_the_model_barely_tells_two_clusters_apart(n_classes, scale):
    rng, labels = np.random.default_rng(0), np.arange(240) % n_classes
    means = np.eye(n_classes, 60, dtype="f4")
    features = (rng.normal(size=(240, 60)) + 8 * means[labels]).astype("f4")
    assert not adaptation.self_train(_linear(scale * means), features)
    astray = means.copy()  # for the first two classes, it mostly reads noise
    astray[:2] = 0.05 * means[:2] + np.eye(2, 60, 30) + means[:2].mean(axis=0)
    assert adaptation.self_train(_linear(scale * astray), features)
    assert adaptation.self_train(_linear(0 * means), features)
    assert adaptation.self_train(_linear(scale * means), features[: 2 * n_classes])


def test_cautious_self_training_does_not_follow_files():
    rng, files = np.random.default_rng(0), np.arange(600) % 6
    labels, features = files % 2, rng.normal(size=(600, 40))
    features[:, 0] += 2 * labels
    features[:, 1] += np.array([-5, -3, -1, 1, 3, 5])[files]  # drift
    features, weight = features.astype("f4"), np.zeros((2, 40), "f4")
    weight[1, [0, 2]] = 1
    scores = []
    for cautious in (False, True):
        model = _linear(weight)
        assert adaptation.self_train(model, features, cautious=cautious)
        scores.append((predict(model, features).argmax(axis=1) == labels).mean())
    assert scores[1] > scores[0] + 0.03


def test_fine_tuning_the_head_leaves_the_rest(make_study):
    study = make_study(model={"name": "camnn"}, adaptation={"layers": "head", "epochs": 2})
    before = get_weights(model := network_for(study))
    adaptation.fine_tune(model, Examples(SIGNALS, np.arange(40) % 2), study, seed=0)
    assert [key for key, value in get_weights(model).items() if not value.equal(before[key])] == [
        "classifier.weight",
        "classifier.bias",
    ]


@pytest.mark.parametrize("n_times", [255, 256])
@pytest.mark.parametrize("setting", ["time_shift", "random_phase"])
def test_shifts_and_phases_change_the_signal_and_keep_its_cross_spectra(setting, n_times):
    x, y = torch.tensor(SIGNALS[:, :, :n_times]).double(), torch.arange(40) % 2
    changed, targets = augmented(x, y, torch.ones(40), Training(**{setting: True}), 2)
    assert not torch.allclose(changed, x) and targets.argmax(dim=1).equal(y)
    first, second = (torch.fft.rfft(both) for both in (x, changed))
    torch.testing.assert_close(
        second[:, 0] * second[:, 1].conj(), first[:, 0] * first[:, 1].conj(), rtol=1e-4, atol=1e-2
    )


def test_dropout_noise_and_mixup_do_what_they_say():
    torch.manual_seed(0)
    x, y, ones = torch.randn(500, 8, 16), torch.arange(500) % 2, torch.ones(500)
    assert (augmented(x, y, ones, Training(channel_dropout=0.25), 2)[0] == 0).all(
        dim=2
    ).float().mean() == pytest.approx(0.25, abs=0.03)
    assert (augmented(x, y, ones, Training(noise=0.5), 2)[0] - x).std() == pytest.approx(
        0.5, abs=0.02
    )
    mixed, targets = augmented(y[:, None].float(), y, ones, Training(mixup=4.0), 2)
    torch.testing.assert_close(mixed[:, 0], targets[:, 1])
    assert 0 < targets.min() < 0.5


def ended_with(federation, scores):
    weights, memory = {"w": torch.tensor(0.0)}, {}
    for number, score in enumerate(scores, 1):
        weights, memory = select_weights(
            federation, number, weights, score, {"w": torch.tensor(float(number))}, memory
        )
    return weights["w"].item(), chosen_round(memory, len(scores))


def test_a_study_ends_with_the_last_the_mean_or_the_best_round():
    assert ended_with(Federation(rounds=5), [None] * 5) == (5, 5)
    assert ended_with(Federation(rounds=5, average=3), [None] * 5) == (4, 5)
    assert ended_with(Federation(rounds=2, average=9), [None] * 2) == (1.5, 2)
    assert ended_with(Federation(rounds=5, validation=0.2), [0.99, 0.6, 0.8, 0.7, 0.5]) == (2, 2)


def test_validation_subjects_do_not_train(make_study):
    examples = Examples(SIGNALS, np.arange(40) % 2, np.arange(40) // 8)
    trained, aside = set_aside(make_study(federation={"validation": 0.3}), examples, "a")
    assert (
        len(set(aside.subjects)),
        len(trained),
        set(trained.subjects) & set(aside.subjects),
    ) == (2, 24, set())


@pytest.mark.parametrize("personal", ["norm", "head", "ditto"])
def test_a_site_keeps_its_own_part_through_a_restart_and_a_repeated_round(
    make_study, tmp_path, personal
):
    study = make_study(model={"name": "secnn-lstm"}, federation={"personal": personal, "rounds": 3})
    start, examples, in_memory = (
        initial_weights(study, "f"),
        Examples(SIGNALS[:8], np.arange(8) % 2),
        Keeper(),
    )

    def rounds(keeper, numbers):
        site = Site(name="a", examples=lambda _: examples, keeper=lambda _: keeper())
        return [
            answer(
                site, Order(study=study, fold="f", round=n, weights=start), site.examples(study)
            ).weights
            for n in numbers
        ][-1]

    def on_disk():
        return FileKeeper(tmp_path / "kept")

    sent = rounds(lambda: in_memory, [1, 2, 3])
    torch.testing.assert_close(rounds(on_disk, [1, 2, 2, 2, 3, 3]), sent, rtol=0, atol=0)
    kept = on_disk().before(4)
    torch.testing.assert_close(kept, in_memory.before(4), rtol=0, atol=0)
    assert (
        "lstm.weight_ih_l0" in kept,
        "classifier.bias" in kept,
        "blocks.0.1.running_var" in kept,
    ) == (personal == "ditto", personal != "norm", personal != "head")
    forgetful = rounds(Keeper, [3])
    assert all(forgetful[key].equal(sent[key]) for key in sent) == (personal == "ditto")


def test_a_crop_is_continuous_and_stays_within_one_subject_and_class():
    x = torch.arange(60.0).view(6, 1, 10)
    examples = Examples(x, np.array([0, 0, 0, 1, 1, 1]), np.array(list("aaaabb")))
    assert followers(examples).tolist() == [1, 2, 2, 3, 5, 5]
    torch.manual_seed(0)
    crops = cropped(x, x[followers(examples)])[:, 0]
    assert (crops[[0, 1, 4]].diff() == 1).all() and (crops != x[:, 0]).any()
    assert sorted(crops[3].tolist()) == x[3, 0].tolist()
