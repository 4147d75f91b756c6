"""Filter bank common spatial patterns (Ang et al., 2008), with the 3D CNN paper's nine bands."""

import numpy as np
from scipy import linalg, signal
from sklearn.feature_selection import mutual_info_classif
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

BANDS = ((0.5, 8), *((low, low + 8) for low in range(4, 33, 4)))
_ORDER = 6
_PAIRS = 2  # of spatial filters in each band
_SELECTED = 4  # features, each of which brings its pair's other one
_NULL = 1e-6  # of the largest variance; an average reference leaves one direction empty
_BATCH = 256


def band_covariances(signals: np.ndarray, sfreq: float) -> np.ndarray:
    """From (windows, channels, times) to (windows, bands, channels, channels)."""
    n_windows, n_chans, n_times = signals.shape
    found = np.empty((n_windows, len(BANDS), n_chans, n_chans), dtype=np.float32)
    for number, band in enumerate(BANDS):
        sections = signal.butter(_ORDER, band, "bandpass", fs=sfreq, output="sos")
        for start in range(0, n_windows, _BATCH):
            x = signal.sosfiltfilt(sections, signals[start : start + _BATCH])
            found[start : start + _BATCH, number] = x @ x.mT / n_times
    return found


def spatial_filters(own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Of two mean covariances, (pairs, 2, channels): each pair favours one class and the other."""
    total = own + others
    spread, axes = linalg.eigh(total)
    kept = spread > _NULL * spread[-1]
    whitener = axes[:, kept] / np.sqrt(spread[kept])
    filters = (whitener @ linalg.eigh(whitener.T @ own @ whitener)[1]).T
    pairs = max(min(_PAIRS, len(filters) // 2), 1)
    return np.stack([filters[::-1][:pairs], filters[:pairs]], axis=1)


def fit_predict(train: np.ndarray, labels: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Classes for the `test` covariances. Of more than two, each is set against the rest.

    `train` is (n_train, n_bands, n_chans, n_chans), and `test` is alike with n_test rows. `labels`
    (n_train,) and the result (n_test,) are class indices.
    """
    classes = np.unique(labels)
    pairs = [
        (band, pair)
        for label in (classes[1:] if len(classes) == 2 else classes)
        for band in range(len(BANDS))
        for pair in spatial_filters(
            train[labels == label, band].mean(axis=0, dtype=float),
            train[labels != label, band].mean(axis=0, dtype=float),
        )
    ]

    def log_powers(covariances: np.ndarray) -> np.ndarray:
        powers = [((pair @ covariances[:, band]) * pair).sum(axis=2) for band, pair in pairs]
        return np.log(np.hstack(powers).clip(min=1e-12))

    features = log_powers(train)
    best = np.argsort(-mutual_info_classif(features, labels, random_state=0), kind="stable")
    chosen = np.union1d(best[:_SELECTED], best[:_SELECTED] ^ 1)
    classifier = make_pipeline(StandardScaler(), SVC(class_weight="balanced"))
    return classifier.fit(features[:, chosen], labels).predict(log_powers(test)[:, chosen])
