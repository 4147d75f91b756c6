import numpy as np
import pytest
import torch

from client.learning.examples import Examples
from client.learning.training import NotFiniteError, make_optimizer, predict, train_round
from models.registry import build_model
from study.schema import Training


def train(model, examples, *, round=1, **settings):
    training = Training(**settings)
    optimizer = make_optimizer(model, training)
    train_round(model, optimizer, examples, training, round=round, seed=0)
    return optimizer


@pytest.mark.parametrize(("n", "batch_size"), [(33, 32), (3, 2), (2, 32)])
def test_every_window_trains_once_and_never_alone(n, batch_size):
    model, seen = torch.nn.Linear(1, 2), []
    model.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].flatten().tolist()))
    train(
        model, Examples(np.arange(n, dtype="f4")[:, None], np.arange(n) % 2), batch_size=batch_size
    )
    assert sorted(value for batch in seen for value in batch) == list(range(n))
    assert min(map(len, seen)) >= 2


@pytest.mark.parametrize(("round", "rate"), [(1, 1e-3), (10, 1e-3), (11, 4e-4), (21, 1.6e-4)])
def test_the_default_schedule_is_the_papers(round, rate):
    optimizer = train(
        torch.nn.Linear(1, 2), Examples(np.ones((2, 1), "f4"), np.arange(2)), round=round
    )
    assert optimizer.param_groups[0]["lr"] == pytest.approx(rate)


@pytest.mark.parametrize(("balance", "rare"), [(True, 0.5), (False, 0.1)])
def test_balancing_removes_the_class_prior(balance, rare):
    model = torch.nn.Linear(1, 2)
    examples = Examples(np.zeros((20, 1), "f4"), np.array([0] * 18 + [1] * 2))
    settings = {"optimizer": "sgd", "learning_rate": 1.0, "decay": 1.0, "local_epochs": 80}
    train(model, examples, balance_classes=balance, **settings)
    assert predict(model, examples.inputs)[0, 1] == pytest.approx(rare, abs=0.01)


def test_what_is_not_finite_is_never_returned():
    examples = Examples(np.full((4, 1), np.inf, "f4"), np.arange(4) % 2)
    with pytest.raises(NotFiniteError):
        train(torch.nn.Linear(1, 2), examples)
    with pytest.raises(NotFiniteError):
        predict(torch.nn.Linear(1, 2), examples.inputs)


def test_a_prediction_does_not_depend_on_its_batch(make_study):
    model = build_model(make_study(model={"name": "secnn-lstm"}).spec)
    x = np.random.default_rng(0).normal(size=(6, 8, 256)).astype("f4")
    np.testing.assert_allclose(predict(model, x)[:1], predict(model, x[:1]), atol=1e-6)
