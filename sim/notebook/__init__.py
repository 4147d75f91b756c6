"""Federate your own data, network, Flower strategy or adaptation method, and get a DataFrame."""

from sim.notebook.data.given import Data
from sim.notebook.evaluation import evaluate

__all__ = ["Data", "evaluate"]
