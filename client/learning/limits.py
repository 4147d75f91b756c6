"""What a site's policy asks of training. A simulated site asks nothing."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    min_subjects: int = 1
    share_scores: bool = True


NO_LIMITS = Limits()
