"""A user's network is trained for what it is, or refused with the layer's name."""

import random
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from client.learning.dp.gradients import window_sum
from client.learning.dp.sgd import train_privately
from client.learning.examples import Examples
from cohorts import cohort
from fedeeg import InputError, evaluate, load_model, with_group_norm
from models.file import save_model
from models.own.builder import Builder
from models.own.trials import noise
from models.weights import get_weights, trained_parameters
from own_networks import CHANNELS, SPEC, LikeEEGNet, Net, Rich, Step, centring, data, run
from sim.own_model import model_tables
from study.defaults import resolve
from study.global_model import initial_weights, network_of, shared_model
from study.privacy.stream import Stream

PRIVATE = {"epsilon": 8, "unit": "window"}


@contextmanager
def study_of(network, **tables):
    signal = {"channels": list(CHANNELS), "sfreq": 32.0, "window": 1.0, "band": "none"}
    with model_tables(network) as named:
        yield resolve({"classes": ["0", "1"], "signal": signal, **named, **tables})


def replaced(**layers):
    net = Net()
    for name, layer in layers.items():
        setattr(net, name, layer)
    return net


def ending(function):
    return nn.Sequential(Net(), Step(lambda _, y: function(y)))


def test_whatever_is_shared_with_the_user_is_copied_and_left_unchanged():
    net = Net(nn.BatchNorm1d(8))
    before = {key: value.clone() for key, value in net.state_dict().items()}
    parts = lambda: replaced(conv=net.conv, middle=net.middle, out=net.out)  # noqa: E731
    found = [run(source)["curves"] for source in (net, lambda spec: net, parts)]
    assert found[0] == found[1] == found[2]
    assert all(torch.equal(value, before[key]) for key, value in net.state_dict().items())
    assert net.training and net.conv.weight.grad is None


def test_one_seed_gives_one_result_whatever_the_network_draws_from():
    def shaken(self, x):
        return functional.dropout(x, 0.3) * self.gain * (1 + random.random() + np.random.rand())

    def make():
        layer = Step(shaken, gain=float(np.random.rand() + random.random() + torch.rand(())))
        return replaced(conv=nn.LazyConv1d(8, 5), middle=layer)

    def result(seed):
        random.random(), np.random.rand(), torch.rand(1)
        return run(make, seed=seed)["curves"]

    assert result(1) == result(1) != result(2)


def test_first_weights_follow_the_seed_and_constants_do_not():
    first, second = (Builder(Rich).drawn(SPEC, seed) for seed in (1, 2))
    assert not torch.equal(first.network.conv.weight, second.network.conv.weight)
    assert torch.equal(first.network.frozen.weight, second.network.frozen.weight)


def counting(self, x):
    self.steps += self.training
    self.last = x.detach().mean(0)
    return x[:, self.order] * self.scale.float() * (1 + self.steps / 100)


def mixed():
    counter = Step(counting, steps=torch.tensor(0), order=torch.randperm(8), last=torch.zeros(1), scale=torch.rand(1).double())  # fmt: skip
    net = Net(counter, Step(centring, mean=torch.zeros(()), persistent=False), nn.BatchNorm1d(8))
    net.conv.requires_grad_(False)
    return net


def test_only_trained_parameters_and_statistics_travel():
    weights = get_weights(Builder(mixed)(SPEC))
    assert {key.removeprefix("network.middle.") for key in weights} == {
        *"classifier.weight classifier.bias 0.steps 1.mean".split(),
        *"2.weight 2.bias 2.running_mean 2.running_var".split(),
    }
    assert {value.dtype for value in weights.values()} == {torch.float32}
    tied = get_weights(Builder(Rich)(SPEC))
    assert "network.first.weight" in tied and "network.second.weight" not in tied


@pytest.mark.parametrize("tables", [
    {"federation": {"strategy": "fedadam", "personal": "ditto"}, "training": {"weight_decay": 0.1}},
    {"federation": {"secure_aggregation": True, "min_group": 2, "momentum": 0.5}},
])  # fmt: skip
def test_at_every_site_the_frozen_stay_and_the_statistics_go_on(tables):
    seen = []

    def watched():
        net = mixed()
        net.register_forward_pre_hook(lambda m, _: seen.append((m.conv.weight.sum().item(), int(m.middle[0].steps))))  # fmt: skip
        return net

    run(torch.nn.Sequential(watched()), training={"batch_size": 8} | tables.get("training", {}), federation=tables["federation"])  # fmt: skip
    assert len({weight for weight, _ in seen}) == 1
    assert seen[-1][1] == 6  # two rounds of three steps


def test_a_statistic_that_only_a_long_training_shows_is_refused():
    def late(self, x):
        if self.training and len(x) > 6:
            self.mean += 1
        return x

    with pytest.raises(InputError, match=r"Training changed mean of the layer middle\.0"):
        run(Net(Step(late, mean=torch.zeros(()))))


def limited():
    def limit(self, x):
        self.conv.weight.data = self.conv.weight.data.renorm(2, 0, 0.5)
        return self.conv(x)

    return Net(Step(limit, conv=nn.Conv1d(8, 8, 1)))


QUIRKS = {
    "double": lambda: Net().double(),
    "squeeze": lambda: replaced(out=nn.Sequential(Step(lambda _, x: x.squeeze()), nn.BatchNorm1d(8), nn.Linear(8, 2))),
    "trailing axis": lambda: ending(lambda y: y[..., None]),
    "in place on its input": lambda: nn.Sequential(nn.ReLU(inplace=True), Net()),
    "spectral norm": lambda: Net(nn.utils.parametrizations.spectral_norm(nn.Conv1d(8, 8, 1))),
    "cumulative norm": lambda: Net(nn.BatchNorm1d(8, momentum=None)),
    "limits its weights": limited,
    "unused layer": lambda: replaced(spare=nn.Linear(2, 2)),
    "lazy instance": lambda: replaced(out=nn.LazyLinear(2)),
}  # fmt: skip


@pytest.mark.parametrize("name", QUIRKS)
def test_a_network_with_a_quirk_predicts_one_window_as_it_does_many(name):
    model, x = Builder(QUIRKS[name]()).drawn(SPEC, 1), noise(SPEC)
    assert torch.allclose(model(x)[:1], model(x[:1]), atol=1e-5) and model(x).shape == (len(x), 2)
    assert torch.equal(x, noise(SPEC))


def test_probabilities_are_not_taken_for_logits():
    net = Net()
    plain, soft = (run(nn.Sequential(net, last)) for last in (nn.Identity(), nn.Softmax(1)))
    assert soft["curves"]["test_loss"] == pytest.approx(plain["curves"]["test_loss"], abs=1e-4)


def remembering(self, x):
    before, self.before = self.before, x.detach().mean()
    return x + before


def aliased():
    net = Net(nn.Conv1d(8, 8, 1), nn.Conv1d(8, 8, 1))
    net.middle[1].weight.data = net.middle[0].weight.data
    return net


def unregistered(self, x):
    if self.training:
        self.level += 1.0
    return x + self.level


class Uninitialised(nn.Module):
    def __init__(self):
        pass


SLIPS = {
    "int that was given is not a PyTorch network": 3,
    "gave a NoneType": lambda spec: None,
    "needs width, depth": lambda width, depth: Net(),
    "could not be made .* no attribute 'chans'": lambda spec: spec.chans,
    "call super": Uninitialised,
    r"shape \(4, 3, 32\), in the layer conv \(Conv1d\)": replaced(conv=nn.Conv1d(22, 8, 5)),
    "missing the required": nn.ModuleList([Net()]),
    r"returns the shape \(4, 5\)": replaced(out=nn.Linear(8, 5)),
    "returns a tuple": ending(lambda y: (y, y)),
    "returns a tensor of torch.int64": ending(lambda y: y.argmax(1)),
    "No gradient reaches": ending(torch.detach),
    "no parameter to train": Net().requires_grad_(False),
    "nn.ModuleList": Net(Step(lambda self, x: self.layers[0](x), layers=[nn.Conv1d(8, 8, 1)])),
    "never train": Net(Step(lambda _, x: nn.Conv1d(8, 8, 1)(x))),
    "never uses its lazy spare": replaced(spare=nn.LazyLinear(2)),
    r"not finite, beginning in the layer middle\.0": Net(Step(lambda _, x: x.log())),
    "gradient for .* not finite": Net(nn.ReLU(), Step(lambda _, x: (0 * x).sqrt())),
    "failed in a step of training.* inplace": Net(nn.Sigmoid(), nn.ReLU(inplace=True)),
    "is complex": Net(Step(lambda self, x: (x * self.w).real, w=nn.Parameter(torch.ones(1) + 1j))),
    r"second time, in the layer middle\.0": Net(Step(remembering, before=0)),
    r"outside its parameters and buffers, in the layer middle\.0": Net(Step(unregistered, level=0)),
    "With one seed": lambda: Net(Step(lambda self, x: x * self.gain, gain=np.random.default_rng().lognormal())),
    r"mixes .* middle\.0\.lstm \(LSTM\).*batch_first": Net(Step(lambda self, x: self.lstm(x.mT)[0].mT, lstm=nn.LSTM(8, 8))),
    r"mixes .* middle\.0 \(Step\), before the layer middle\.0\.act": Net(Step(lambda self, x: self.act(x / x.std()), act=nn.ELU())),
    r"place in the batch, beginning in the layer middle\.0": Net(Step(lambda _, x: x + torch.arange(len(x))[:, None, None])),
    "size of its batch": Net(Step(lambda _, x: x / len(x))),
    "same memory": aliased(),
    "copying failed": replaced(log=(n for n in range(3))),
}  # fmt: skip


@pytest.mark.parametrize("said", SLIPS)
def test_a_slip_is_named(said):
    with pytest.raises(InputError, match=said):
        run(SLIPS[said])


def gated():
    gate = nn.Parameter(torch.zeros(1))
    return Net(Step(lambda self, x: x + self.training * self.gate * x.mean(0), gate=gate))


def peeking(self, x):
    self.seen = x.detach().mean()
    return x


@pytest.mark.parametrize("unit", ["window", "subject"])
@pytest.mark.parametrize(("network", "said"), [
    (LikeEEGNet, r"mixes .* bnorm \(BatchNorm2d\).*with_group_norm"),
    (gated, r"mixes .* middle\.0"),
    (Net(nn.InstanceNorm1d(8, track_running_stats=True)), r"stores .* running_mean of the layer middle\.0"),
    (Net(Step(peeking, seen=torch.zeros(()), persistent=False)), r"stores .* seen of the layer middle\.0"),
    (Net(Step(lambda _, x: functional.dropout(x))), r"random numbers .* middle\.0"),
    (QUIRKS["spectral norm"], r"never update _u of the layer middle\.0"),
])  # fmt: skip
def test_privacy_refuses_what_it_does_not_cover(network, said, unit):
    with pytest.raises(InputError, match=said):
        run(network, privacy={"epsilon": 8, "unit": unit})


def listed():
    """vmap cannot swap a parameter that is reached through a list, and would give it zeros."""
    gain = nn.Parameter(torch.ones(1))
    return Net(Step(lambda self, x: x * self.gains[0], gain=gain, gains=[gain]))


@pytest.mark.parametrize(("network", "is_quick"), [
    (Rich, None),
    (lambda: Net(nn.ReLU(inplace=True)), True),
    (with_group_norm(LikeEEGNet), True),
    (with_group_norm(lambda: Net(nn.LazyBatchNorm1d())), True),
    (listed, False),
    (lambda: Net(Step(lambda _, x: x if x.sum() > -1e9 else -x)), False),
])  # fmt: skip
def test_private_gradients_are_those_of_autograd(network, is_quick):
    with study_of(network, privacy=PRIVATE) as study:
        model = network_of(study)
    x, y = torch.randn(40, 3, 32, generator=torch.Generator().manual_seed(0)), torch.arange(40) % 2
    losses, parameters = functional.cross_entropy(model.network(x), y, reduction="none"), list(trained_parameters(model).values())  # fmt: skip
    each = [torch.autograd.grad(loss, parameters, retain_graph=True) for loss in losses]
    each = torch.stack([torch.cat([part.flatten() for part in own]) for own in each])
    bound = float(each.norm(dim=1).median())
    expected = (bound * (1 - 1e-5) / each.norm(dim=1)).clamp(max=1) @ each  # with its margin
    found = window_sum(model, Examples(x.numpy(), y.numpy()), np.arange(40), bound)
    assert torch.allclose(found.float(), expected, atol=1e-5 * bound)
    assert is_quick in (None, model.traits.is_vectorisable)


@pytest.mark.parametrize("privacy", [PRIVATE, {"epsilon": 8, "shared_noise": True}])
def test_a_private_run_trains_it(privacy):
    simulation = {"sites": 3, "protocol": "holdout", "folds": 4}
    first, last = run(Rich, privacy=privacy, simulation=simulation)["curves"]["test_loss"][-2:]
    assert first != last


def test_private_steps_reach_a_layer_that_replaces_its_own_weight():
    with study_of(limited, privacy=PRIVATE) as study:
        model = network_of(study)
    before = model.network.middle[0].conv.weight.detach().clone()
    examples = Examples(noise(SPEC).numpy(), np.arange(4) % 2)
    train_privately(model, examples, study, study.privacy.model_copy(update={"sampling_rate": 1.0}), Stream(bytes(32)))  # fmt: skip
    assert (model.network.middle[0].conv.weight - before).abs().mean() > 1e-3


def test_a_window_on_which_the_network_fails_counts_as_zero():
    def fussy(_, x):
        assert x.abs().max() < 1e3
        return x

    model, x = Builder(Net(Step(fussy)))(SPEC, opacus=True), noise(SPEC).numpy()
    x[0] *= 1e6
    examples = Examples(x, np.arange(4) % 2)
    assert torch.equal(*(window_sum(model, examples, np.arange(n, 4), 1.0) for n in (0, 1)))


@pytest.mark.parametrize("training", [False, True])
def test_a_softmax_in_one_mode_alone_is_undone_in_that_mode(training):
    last = Step(lambda self, y: y.softmax(1) if self.training == training else y)
    model, x = Builder(nn.Sequential(net := Net(), last))(SPEC), noise(SPEC)
    for mode in (False, True):
        assert torch.allclose(model.train(mode)(x).softmax(1), net(x).softmax(1), atol=1e-6)


def test_mixing_that_begins_only_at_a_large_amplitude_is_refused():
    floored = Step(lambda _, x: x / x.abs().max().clamp(min=100))
    with pytest.raises(InputError, match=r"mixes the windows of a batch in the layer 0"):
        Builder(nn.Sequential(floored, Net()))(SPEC)


def test_an_optional_argument_is_not_taken_for_a_size_that_is_given_otherwise():
    widths = set()

    def made(width):
        widths.add(width)
        return Net()

    Builder(lambda spec, num_channels=16: made(num_channels))(SPEC)
    Builder(lambda n_chans=1, num_channels=16: made(num_channels * n_chans // 3))(SPEC)
    Builder(lambda config, n_classes=16: made(n_classes * config.n_chans // 3))(SPEC)
    assert widths == {16}


@pytest.mark.filterwarnings("ignore")  # that TorchScript is deprecated
def test_a_scripted_network_trains_as_its_source_does():
    net = Net()
    assert run(torch.jit.script(net))["curves"] == run(net)["curves"]


def test_double_precision_as_the_default_changes_nothing():
    plain = run(Rich)["curves"]
    torch.set_default_dtype(torch.float64)
    try:
        assert run(Rich)["curves"] == plain and torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.fixture(params=["stand-in", "braindecode"])
def eegnet(request):
    if request.param == "stand-in":
        return LikeEEGNet
    # At its own momentum of 0.01, these few steps leave the statistics far behind.
    return partial(pytest.importorskip("braindecode.models").EEGNet, kernel_length=8, pool2_kernel_size=4, batch_norm_momentum=0.1)  # fmt: skip


@pytest.mark.filterwarnings("ignore")  # Braindecode's own
def test_a_braindecode_class_learns_and_adapts_by_its_convolutional_head(eegnet):
    tables = {"training": {"learning_rate": 0.03, "local_epochs": 10}, "signal": {"alignment": "none"}}  # fmt: skip
    plain = run(eegnet, **tables)
    adapted = run(eegnet, **tables, adaptation={"self_training": True, "norm": True})
    assert min(plain["balanced_accuracy"], adapted["balanced_accuracy"]) > 0.8
    own = run(eegnet, federation={"personal": "head"}, adaptation={"layers": "head", "epochs": 3, "learning_rate": 0.1}, simulation={"protocol": "adaptive"})  # fmt: skip
    assert own["balanced_accuracy"] != own["before_adaptation"]["balanced_accuracy"]


@pytest.mark.parametrize("last", [nn.Identity(), nn.Tanh()], ids=["a head", "none"])
def test_a_diagnosis_needs_no_particular_last_layer(last):
    def network(spec):
        return nn.Sequential(LikeEEGNet(5, 2, 256, 4, [{}] * 5, 2, 128), last)

    tables = {"federation": {"rounds": 3}, "training": {"learning_rate": 0.03, "local_epochs": 10}}
    simulation = {"sites": 2, "protocol": "holdout", "arms": ["federated"]}
    frame = evaluate(cohort([0, 1] * 10, 80, seconds=4), model=network, simulation=simulation, **tables)  # fmt: skip
    assert frame.attrs["results"]["arms"]["federated"]["auc"] > 0.9


@pytest.mark.parametrize("tables", [
    {"adaptation": {"self_training": True}},
    {"adaptation": {"layers": "head"}},
    {"adaptation": {"norm": True}},
    {"federation": {"personal": "head"}},
    {"federation": {"personal": "norm"}},
])  # fmt: skip
def test_a_setting_that_would_do_nothing_is_refused(tables):
    with pytest.raises(InputError, match="This network has none"):
        run(ending(torch.tanh), **tables)


def test_it_trains_where_a_notebook_has_switched_gradients_off():
    with torch.no_grad():
        quiet = run(Net, data())
    assert quiet == run(Net, data())


def test_a_saved_model_loads_with_its_network_and_with_no_other(tmp_path):
    net, path, x = Net(nn.ReLU(), nn.BatchNorm1d(8)), tmp_path / "model.safetensors", noise(SPEC)
    net.conv.requires_grad_(False)
    with study_of(net) as study:
        saved = shared_model(study, initial_weights(study, ""))
    save_model(saved, path)
    for given in (net, lambda: Net(nn.ReLU(), nn.BatchNorm1d(8))):  # the frozen are in the file
        assert torch.equal(load_model(path, given).build()(x), net.eval()(x))
    for given, said in {
        None: "network=Net",
        Net(nn.ReLU()): "other names or sizes",
        Net(nn.Tanh(), nn.BatchNorm1d(8)): "other outputs",
    }.items():
        with pytest.raises(InputError, match=said):
            load_model(path, given)


def test_stored_folds_are_not_taken_for_those_of_another_network():
    def digest(rate, act=nn.ReLU):
        return Builder(lambda: Net(act(), nn.Dropout(rate))).digest(SPEC)

    assert digest(0.1) == digest(0.1) and len({digest(0.1), digest(0.2), digest(0.1, nn.ELU)}) == 3
