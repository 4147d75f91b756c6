"""What people's age or sex alone would score. A model that does no better may have learned that."""

from collections.abc import Mapping, Sequence

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_predict

from client.dataset.sheets.patients import Patient
from fedeeg.aliases import Json
from study import metrics

_FOLDS, _FEWEST = 5, 3  # people of a class


def confound_scores(labels: Mapping[str, int], patients: Mapping[str, Patient]) -> Json:
    """`age_alone` and `sex_alone`, where enough is known. Both mappings are by subject."""
    scores = {}
    for key in ("age", "sex"):
        known = {
            s: v for s in labels if s in patients and (v := getattr(patients[s], key)) is not None
        }
        own = np.unique([labels[subject] for subject in known], return_inverse=True)[1]
        if len(set(own)) > 1 and np.bincount(own).min() >= _FEWEST:
            scores[f"{key}_alone"] = _cross_validated(list(known.values()), own)
    return scores


def _cross_validated(values: Sequence[float] | Sequence[str], labels: np.ndarray) -> Json:
    """Logistic regression from one value a person to their class index (n,)."""
    if isinstance(values[0], str):
        columns = np.equal.outer(np.array(values), np.unique(values)).astype(float)
    else:
        ages = np.array(values, float)[:, None]
        columns = (ages - ages.mean()) / (ages.std() or 1)
    folds = StratifiedKFold(min(_FOLDS, np.bincount(labels).min()), shuffle=True, random_state=0)
    model = LogisticRegression(class_weight="balanced")
    predicted = cross_val_predict(model, columns, labels, cv=folds)
    counts = metrics.confusions(
        labels, predicted, np.arange(len(labels)), n_classes=labels.max() + 1
    )
    return {"balanced_accuracy": metrics.balanced_accuracy(counts), "people": len(labels)}
