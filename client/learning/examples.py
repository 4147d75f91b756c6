"""What a model is trained on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from client.eeg.windows import by_subject
from fedeeg.disk_array import Array


@dataclass(frozen=True)
class Examples:
    """With `rows`, `inputs` is shared with other sites and folds, and only those rows are ours."""

    inputs: Array | Tensor
    labels: np.ndarray
    subjects: np.ndarray | None = None
    rows: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def people(self) -> dict[str, np.ndarray]:
        """Each subject's places among these examples."""
        if self.subjects is None:
            raise ValueError("These examples do not say whose they are.")
        return by_subject(self.subjects)

    @property
    def person_labels(self) -> np.ndarray:
        """Class indices (n_people,), where a label belongs to the person."""
        return self.labels[[rows[0] for rows in self.people.values()]]

    @cached_property
    def person_means(self) -> np.ndarray:
        """Each person's mean input, (n_people, ...), in double precision."""
        return np.array(
            [self.array(rows).mean(axis=0, dtype=float) for rows in self.people.values()]
        )

    def array(self, chosen: np.ndarray) -> np.ndarray:
        """The inputs at those places (n,), as (n, ...) on the CPU."""
        inputs = self._inputs_at(chosen)
        return inputs.cpu().numpy() if isinstance(inputs, Tensor) else inputs

    def _inputs_at(self, chosen: np.ndarray) -> np.ndarray | Tensor:
        """From places (n,) to inputs (n, ...)."""
        return self.inputs[chosen if self.rows is None else self.rows[chosen]]

    def take(self, chosen: np.ndarray) -> "Examples":
        """Those `chosen`, by indices (n_chosen,) or by a mask (n,). Copies no input."""
        rows = np.arange(len(self)) if self.rows is None else self.rows
        subjects = None if self.subjects is None else self.subjects[chosen]
        return Examples(self.inputs, self.labels[chosen], subjects, rows[chosen])

    def batch(self, chosen: np.ndarray, device: torch.device | str) -> tuple[Tensor, Tensor]:
        """The inputs and the class indices (n,) of the examples at the indices `chosen` (n,).

        The inputs are (n, n_chans, n_times), or (n, n_features) for the tangent model.
        """
        inputs, labels = self._inputs_at(chosen), self.labels[chosen]
        return torch.as_tensor(inputs, device=device), torch.tensor(labels, device=device)


def joined(parts: list[Examples]) -> Examples:
    """Of parts that were taken from the same examples."""
    if len(parts) == 1:
        return parts[0]
    columns = [[part.labels, part.subjects, part.rows] for part in parts]
    return Examples(parts[0].inputs, *map(np.concatenate, zip(*columns, strict=True)))
