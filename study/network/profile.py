"""What a site may choose to tell its coordinator, so that a study can be drafted to fit it."""

from typing import Annotated, Literal

from pydantic import Field

from study.network.enrolment import PlainName
from study.schema import Table


class Profile(Table):
    """It holds no count, and nothing of any one person."""

    format: Literal[1] = 1
    classes: Annotated[list[PlainName], Field(max_length=50)]
    channels: Annotated[list[PlainName], Field(max_length=350)]  # that every recording has
    sfreq: Annotated[float, Field(gt=0, le=50_000)]  # the lowest
    level: Literal["window", "subject"]  # "subject" if each person has one class
