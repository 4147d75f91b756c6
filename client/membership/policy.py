"""policy.toml: the site's own terms. No study and no coordinator can change them."""

from typing import Annotated, Literal

from pydantic import Field

from study.schema import Table

DRAFT = """\
# This site's own terms. No coordinator can change them. An edit applies at once.
format = 1

# Refuse a study that would train on fewer people.
min_subjects = 3

# The share of people kept out of training, to compare the shared model with your own.
held_out = 0.2

# Tell the coordinator the mean accuracy on those people, if there are at least two.
share_scores = true
"""


class Policy(Table):
    format: Literal[1] = 1
    min_subjects: Annotated[int, Field(ge=1)] = 3
    held_out: Annotated[float, Field(ge=0, le=0.9)] = 0.2
    share_scores: bool = True
