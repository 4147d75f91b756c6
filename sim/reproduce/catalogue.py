"""The papers that can be reproduced. A recipe is imported only when it is needed."""

from importlib import import_module
from typing import TYPE_CHECKING

from fedeeg.errors import InputError, suggest

if TYPE_CHECKING:
    from sim.reproduce.reproduction import Paper

NAMES = ("cnn3d", "camnn", "secnn-lstm", "attention-rnn", "spectral")


def paper_named(name: str) -> "Paper":
    if name not in NAMES:
        raise InputError(f"Unknown paper {name!r}. {suggest(name, NAMES)}")
    return import_module(f"sim.reproduce.papers.{name.replace('-', '_')}").PAPER
