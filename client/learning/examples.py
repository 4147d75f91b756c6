"""What a model is trained on."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Examples:
    """With `rows`, `inputs` is shared with other sites and folds, and only those rows are ours."""

    inputs: np.ndarray | Tensor
    labels: np.ndarray
    subjects: np.ndarray | None = None
    rows: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, chosen: np.ndarray) -> "Examples":
        """Those `chosen`, by indices (n_chosen,) or by a mask (n,). Copies no input."""
        rows = np.arange(len(self)) if self.rows is None else self.rows
        subjects = None if self.subjects is None else self.subjects[chosen]
        return Examples(self.inputs, self.labels[chosen], subjects, rows[chosen])

    def batch(self, chosen: np.ndarray, device: torch.device | str) -> tuple[Tensor, Tensor]:
        """The inputs and the class indices (n,) of the examples at the indices `chosen` (n,).

        The inputs are (n, n_chans, n_times), or (n, n_features) for the tangent model.
        """
        inputs = self.inputs[chosen if self.rows is None else self.rows[chosen]]
        return torch.as_tensor(inputs, device=device), torch.tensor(
            self.labels[chosen], device=device
        )


def joined(parts: list[Examples]) -> Examples:
    """Of parts that were taken from the same examples."""
    if len(parts) == 1:
        return parts[0]
    columns = [[part.labels, part.subjects, part.rows] for part in parts]
    return Examples(parts[0].inputs, *map(np.concatenate, zip(*columns, strict=True)))
