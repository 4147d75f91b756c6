"""The private linear model. In a round each person adds one vector of length at most 1 to a sum.

`task` and `diagnosis` have the same functions: the `shapes` of the state and the sum, one person's
`contribution`, and the coordinator's `advance`. docs/results.md says what chose their constants.
"""

from types import ModuleType

from study.clipped_sums import diagnosis, task
from study.schema import Study


def method_of(study: Study) -> ModuleType:
    return diagnosis if study.level == "subject" else task
