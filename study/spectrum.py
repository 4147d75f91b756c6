"""The bands and the ten features of Fahimi et al. 2018."""

import numpy as np

BANDS = {
    "delta": (0.5, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 12.0),
    "beta": (12.0, 30.0),
    "gamma": (30.0, 45.0),
}
FEATURES = {
    "RDP": "relative delta power",
    "RTP": "relative theta power",
    "RAP": "relative alpha power",
    "RBP": "relative beta power",
    "RGP": "relative gamma power",
    "TBR": "theta / beta",
    "TGR": "theta / gamma",
    "ABR": "alpha / beta",  # the paper's table misprints it as alpha / gamma
    "AGR": "alpha / gamma",
    "TBAR": "theta / (alpha + beta)",
}
RT = "RT"  # reaction time, in seconds
MEASURES = (*BANDS, *FEATURES, RT)  # of one trial or person


def features(power: np.ndarray) -> np.ndarray:
    """From band powers (..., 5) to features (..., 10)."""
    _, theta, alpha, beta, gamma = np.moveaxis(power, -1, 0)
    ratios = [theta / beta, theta / gamma, alpha / beta, alpha / gamma, theta / (alpha + beta)]
    return np.concatenate([power / power.sum(-1, keepdims=True), np.stack(ratios, -1)], axis=-1)
