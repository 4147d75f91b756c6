"""The models that a study can name."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import nn

from fedeeg.errors import InputError, suggest
from models.networks import attention_rnn, bases, camnn, cnn3d, secnn_lstm, tangent
from models.networks.baselines import convnets, plain
from models.spec import ModelSpec

_MAX_CHANS = 512
_MAX_TIMES = 1_000_000


@dataclass(frozen=True)
class Architecture:
    """`build(spec, opacus=...)` returns a module whose last layer is named `classifier`.

    Saved models name their preset, so a preset's layers never change: add another one.
    """

    build: Callable[..., nn.Module]
    presets: tuple[str, ...]  # the first is the default


MODELS = {
    "cnn3d": Architecture(cnn3d.CNN3D, tuple(cnn3d.PRESETS)),
    "camnn": Architecture(camnn.CAMNN, tuple(camnn.PRESETS)),
    "secnn-lstm": Architecture(secnn_lstm.SECNNLSTM, tuple(secnn_lstm.PRESETS)),
    "cnn-lstm": Architecture(secnn_lstm.CNNLSTM, tuple(secnn_lstm.PRESETS)),
    "attention-rnn": Architecture(attention_rnn.AttentionRNN, attention_rnn.PRESETS),
    "tangent": Architecture(tangent.Tangent, tuple(tangent.PRESETS)),
    **{
        name: Architecture(build, ("paper",))
        for name, build in (convnets.NETWORKS | plain.NETWORKS).items()
    },
}


def architecture(name: str) -> Architecture:
    if name not in MODELS:
        raise InputError(f"Unknown model {name!r}. {suggest(name, MODELS)}")
    return MODELS[name]


def build_model(spec: ModelSpec, *, opacus: bool = False) -> nn.Module:
    """A freshly initialised network. `opacus` swaps in LSTM layers with per-example gradients."""
    chosen = architecture(spec.name)
    builds = dict.fromkeys(chosen.presets, chosen.build)
    if spec.name in bases.BASES:
        builds |= dict.fromkeys(bases.PRESETS, bases.BASES[spec.name])
    if spec.preset not in builds:
        raise InputError(
            f"{spec.name} has no preset {spec.preset!r}. {suggest(spec.preset, builds)}"
        )
    if spec.n_chans < 1 or spec.n_times < 1 or spec.n_outputs < 2:
        raise InputError(
            f"{spec.name} needs at least one channel, one sample and two classes. It was given "
            f"{spec.n_chans}, {spec.n_times} and {spec.n_outputs}."
        )
    if spec.n_chans > _MAX_CHANS or spec.n_times > _MAX_TIMES:
        raise InputError(
            f"A window holds at most {_MAX_CHANS} channels and {_MAX_TIMES:,} samples, not "
            f"{spec.n_chans} and {spec.n_times:,}. Lower signal.window or list fewer channels."
        )
    return builds[spec.preset](spec, opacus=opacus)
