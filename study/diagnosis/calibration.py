"""From a model's scores to logits, by a linear discriminant on people whom it did not train on.

A model of thousands of features fits its own people too well. Its scores for new people are
smaller, and lean towards the larger class, and a class that lies between two others never wins.
Held-out scores show all three. They are taken as Gaussian, and the classes as equally likely.
"""

import numpy as np
from scipy.linalg import block_diag, helmert

_LEAST_SEPARATION = 0.05  # in standard deviations; keeps people's order where nothing was learned
_SHRINKAGE = 0.1  # of the scores' covariance
_FEWEST = 3  # people of each class, to move the threshold by


def score_moments(scores: np.ndarray, classes: np.ndarray, priors: np.ndarray) -> np.ndarray:
    """Sums over each class's people, (n_classes, 2 n_classes + 1, 2 n_classes + 1).

    `scores`, the one-hot `classes`, and the class shares on which the scores are centred, the
    `priors`, are each (n, n_classes).
    """
    rows = np.column_stack([np.ones(len(scores)), classes - priors, scores])
    return np.einsum("nc,ni,nj->cij", classes, rows, rows)


def discriminant(moments: np.ndarray, *, shifts: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """A `matrix` and `class_logits`, both (n_classes, n_classes), from `score_moments`.

    A person's logits are `matrix @ scores + priors @ class_logits`. Only if it `shifts` does the
    threshold move. None if fewer than two classes were scored.
    """
    counts, n_classes = moments[:, 0, 0], len(moments)
    if (scored := counts > 0.5).sum() < 2:
        return None
    basis = helmert(n_classes)  # scores and labels sum to 0, so they have one dimension less
    reduce = block_diag(float(shifts and counts[scored].min() > _FEWEST - 0.5), basis, basis)
    mean = reduce @ (moments[scored] / counts[scored, None, None]).mean(axis=0) @ reduce.T
    given, found = slice(n_classes), slice(n_classes, None)
    if min(np.trace(mean[given, given][1:, 1:]), np.trace(mean[found, found])) < 1e-9:
        return None
    fit = np.linalg.pinv(mean[given, given], rtol=1e-5) @ mean[given, found]
    noise = mean[found, found] - mean[found, given] @ fit
    variance = max(np.trace(noise) / len(noise), 1e-6 * np.trace(mean[found, found]))
    # A class never scores below the others for itself, whatever a few people suggest.
    sizes, axes = np.linalg.eigh((fit[1:] + fit[1:].T) / 2)
    gaps = axes * np.maximum(sizes, _LEAST_SEPARATION * variance**0.5) @ axes.T
    noise = (1 - _SHRINKAGE) * noise + _SHRINKAGE * variance * np.eye(len(noise))
    # Nor do a few who happen to lie well apart make the model certain.
    noise += gaps @ gaps / (4 * counts.sum())
    # The threshold moves only as far as the shift stands out from its own standard error.
    error = (1 / counts[scored]).sum() / scored.sum() ** 2 * len(noise)
    size = fit[0] @ np.linalg.solve(noise, fit[0])
    shift, means = fit[0] * size / (size + error), basis.T @ gaps
    matrix = means @ np.linalg.inv(noise)
    products = matrix @ means.T
    class_logits = products - products.diagonal() / 2 - matrix @ shift
    return matrix @ basis, class_logits - class_logits.mean(axis=1, keepdims=True)
