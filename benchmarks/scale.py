"""Time and memory of whole commands as the cohort and the number of sites grow."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.timing import whole_process

_STUDY = """
[model]
name = "{model}"
[federation]
rounds = {rounds}
[simulation]
dataset = "synthetic"
synthetic_subjects = {subjects}
sites = {sites}
protocol = "{protocol}"
arms = ["federated"]
"""
# Model, protocol, subjects, sites and rounds. In a holdout, four subjects in five train.
_CASES = (
    ("tangent", "kfold", 24, 4, 20),
    ("tangent", "kfold", 240, 4, 20),
    ("secnn-lstm", "holdout", 12, 10, 2),
    ("secnn-lstm", "holdout", 125, 100, 2),
    ("secnn-lstm", "holdout", 1250, 1000, 2),
    ("secnn-lstm", "holdout", 12, 10, 40),
)


def scale() -> Iterator[tuple[str, dict[str, float]]]:
    for case in _CASES:
        keys = dict(zip(("model", "protocol", "subjects", "sites", "rounds"), case, strict=True))
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "in.toml").write_text(_STUDY.format(**keys))
            command = [sys.executable, "-m", "sim", "run", f"{folder}/in.toml", "--out", folder]
            yield "{} {}, {} subjects, {} sites, {} rounds".format(*case), whole_process(command)
