"""A model's best known settings on a data set, in <data set>/<model>.toml."""

from pathlib import Path

from study.file import read_tables
from study.validation import Tables


def read_recipe(dataset: str, model: object) -> Tables:
    """Empty if there is none."""
    paths = Path(__file__).parent.glob("*/*.toml")
    return next((read_tables(p) for p in paths if (p.parent.name, p.stem) == (dataset, model)), {})
