"""The models that a study can name."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from torch import nn

from fedeeg import plugins
from fedeeg.errors import InputError, suggest
from models.networks import attention_rnn, bases, camnn, cnn3d, secnn_lstm, tangent
from models.networks.baselines import convnets, plain
from models.own.builder import Builder
from models.own.faults import NetworkError
from models.own.sources import Source, require_source
from models.spec import ModelSpec

OWN = "own"  # the name of a network that was given in Python, while it is in use
_MAX_CHANS = 512
_MAX_TIMES = 1_000_000


@dataclass(frozen=True)
class Architecture:
    """`build(spec, opacus=...)` returns a module whose last layer is named `classifier`.

    Saved models name their preset, so a preset's layers never change: add another one.
    """

    build: Callable[..., nn.Module]
    presets: tuple[str, ...]  # the first is the default
    package: str | None = None  # of a plug-in, as name==version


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


def own_architecture(source: Source) -> Architecture:
    require_source(source)
    return Architecture(Builder(source), (OWN,))


def architecture(name: str, package: str | None = None) -> Architecture:
    """Ours, or else a plug-in's. With `package`, nothing is imported unless that one offers it."""
    if name in MODELS:
        if package:
            raise InputError(f"{name} comes with fedeeg, so leave out model.package.")
        return MODELS[name]
    if name == OWN:
        raise InputError(
            "This network was given in Python, so only that code can make it. Give it to "
            "fedeeg.evaluate as model, or publish it as a plug-in to use it by name."
        )
    plugin = plugins.find_plugin(plugins.MODELS, name)
    if package and not (plugin and plugin.package == package):
        raise plugins.missing(name, package, plugin)
    if not plugin:
        raise InputError(
            f"Unknown model {name!r}. {suggest(name, [*MODELS, *plugins.offered(plugins.MODELS)])} "
            "Another group's network needs its package installed."
        )
    return _plugged(plugin)


@cache
def _plugged(plugin: plugins.Plugin) -> Architecture:
    if not plugins.PACKAGE.fullmatch(plugin.package):
        raise InputError(f"{plugin.package} has no version in pip's usual form. Tell its authors.")
    return Architecture(Builder(plugin.load()), ("default",), plugin.package)


def _named_by(spec: ModelSpec) -> Architecture:
    if not (spec.package or spec.name in MODELS) and plugins.find_plugin(plugins.MODELS, spec.name):
        # Else a coordinator could keep the package out of what a site approves.
        raise InputError(f"{spec.name} comes from a package, which model.package must name.")
    return architecture(spec.name, spec.package)


def builder_of(spec: ModelSpec) -> Builder | None:
    """None for our own networks."""
    return build if isinstance(build := _named_by(spec).build, Builder) else None


def build_model(
    spec: ModelSpec, *, opacus: bool = False, given: Architecture | None = None
) -> nn.Module:
    """A freshly initialised network. `opacus` makes it one with per-example gradients."""
    chosen = given or _named_by(spec)
    if isinstance(chosen.build, Builder) and spec.tune != "all":
        raise NetworkError(
            f'{spec.name} takes only model.tune = "all". It can freeze its own layers, with '
            "requires_grad = False."
        )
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
