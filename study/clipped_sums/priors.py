"""What is known of EEG before any is seen, and so costs no privacy."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch

from models import spd
from models.bases import find_base
from models.montage import on_sphere
from models.networks.tangent import SHRINKAGE
from models.registry import build_model
from models.spec import ModelSpec
from models.tuning import Tuned
from models.weights import get_weights, set_weights
from study.privacy.accounting import calibrate
from study.privacy.stream import KEY_BYTES, Stream
from study.schema import Study

Arrays = dict[str, np.ndarray]
Shapes = dict[str, tuple[int, ...]]
_REACH = 4.0  # of the correlation between electrodes, in radii of the head
_REGION = 0.5  # the width of the changes that a task brings, in the same unit
_STOPPED = 0.01  # the share of power that is left outside the study's band
_USUAL_SITES = 4
_WINDOWS = 256  # of generic noise


@lru_cache(8)
def reader_of(spec: ModelSpec) -> Any:
    """`tangent` or a base, for the layout of its features."""
    return build_model(spec)


def noise_level(study: Study) -> float:
    """About the standard deviation in one round's total. More noise asks for plainer estimates."""
    if not (privacy := study.privacy):
        return 0.0
    sites = 1 if privacy.shared_noise else _USUAL_SITES
    return calibrate(privacy, study.federation.rounds).noise * sites**0.5


def unit(x: np.ndarray) -> np.ndarray:
    return x / max(float(np.linalg.norm(x)), 1e-12)


def across_bands(spec: ModelSpec, x: np.ndarray, amount: float) -> np.ndarray:
    """Adds to features (..., n_features) that amount of their mean over the bands."""
    bands = x.reshape(*x.shape[:-1], reader_of(spec).n_bands, -1)
    return (bands + amount * bands.mean(axis=-2, keepdims=True)).reshape(x.shape)


def across_scalp(spec: ModelSpec, x: np.ndarray, amount: float) -> np.ndarray:
    """Adds to powers (..., n_bands × n_chans) that amount of their broad contrasts of regions."""
    bands = x.reshape(*x.shape[:-1], -1, spec.n_chans)
    return (bands + amount * bands @ _regions(spec)).reshape(x.shape)


@lru_cache(8)
def _regions(spec: ModelSpec) -> np.ndarray:
    centring = np.eye(spec.n_chans) - 1 / spec.n_chans
    near = centring @ np.exp(-0.5 * (_distances(spec) / _REGION) ** 2) @ centring
    return near / max(float(np.linalg.norm(near, 2)), 1e-9)


def _distances(spec: ModelSpec) -> np.ndarray:
    """(n_chans, n_chans). Unless all electrodes are known, all are equally far apart."""
    places = np.array([place for name in spec.channels if (place := on_sphere(name)) is not None])
    if len(places) < spec.n_chans:
        return 1 - np.eye(spec.n_chans)
    return np.linalg.norm(places[:, None] - places, axis=2)


def generic_head(study: Study) -> np.ndarray:
    """The features (n_features,) of 1/f noise that neighbouring electrodes share.

    People lie around it, so no privacy is spent on finding their centre.
    """
    signal, reader = study.signal, reader_of(study.spec)
    if signal.alignment != "none":
        return np.zeros(reader.classifier.in_features)
    band = (0.0, signal.sfreq) if signal.band == "none" else tuple(signal.band)
    known = study.spec, band, signal.reference == "average"
    return _heard(*known, study.model.base) if study.model.base else _generic_head(*known)


def _generic_noise(
    spec: ModelSpec, band: tuple[float, ...], averaged: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Its covariance (n_chans, n_chans), and its power at a window's frequencies."""
    reference = np.eye(spec.n_chans) - averaged / spec.n_chans
    frequencies = np.fft.rfftfreq(spec.n_times, 1 / spec.sfreq)
    passed = np.where((band[0] <= frequencies) & (frequencies <= band[1]), 1, _STOPPED)
    pink = np.append(0, passed[1:] / frequencies[1:])
    return reference @ np.exp(-_distances(spec) / _REACH) @ reference, pink


@lru_cache(8)
def _heard(spec: ModelSpec, band: tuple[float, ...], averaged: bool, base: str) -> np.ndarray:
    """A base has to be run on such noise. The noise is the same everywhere."""
    spatial, pink = _generic_noise(spec, band, averaged)
    white = Stream(bytes(KEY_BYTES)).normal(_WINDOWS * spec.n_chans * spec.n_times)
    spectra = torch.fft.rfft(white.view(_WINDOWS, spec.n_chans, -1)) * torch.tensor(pink).sqrt()
    mixing = spd.sqrtm(spd.shrink(torch.tensor(spatial), 1e-6))
    windows = (mixing @ torch.fft.irfft(spectra, spec.n_times)).float()
    network, start = build_model(spec), find_base(base)
    assert start
    set_weights(
        network,
        get_weights(network) | {k: v for k, v in start.weights.items() if "classifier" not in k},
    )
    return Tuned(network, spec).frozen(windows).double().mean(dim=0).numpy()


@lru_cache(8)
def _generic_head(spec: ModelSpec, band: tuple[float, ...], averaged: bool) -> np.ndarray:
    reader, (spatial, pink) = reader_of(spec), _generic_noise(spec, band, averaged)
    covariances = torch.tensor(np.array([[pink[own].sum() * spatial for own in reader.bands]]))
    logs = spd.logm(spd.shrink(covariances, SHRINKAGE))
    return reader.entries(logs, 0 * logs if reader.is_complex else None)[0].double().numpy()
