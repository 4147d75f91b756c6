"""Made-up patients and controls. The patients have more theta at the front."""

import numpy as np

from fedeeg import Data
from recordings import INSIGHT, edf

CLASSES = ["control", "epilepsy"]
STUDY = {"level": "subject", "classes": CLASSES, "signal": {"channels": INSIGHT}}


def person(seed, effect, seconds=16):
    """(5, samples) in µV at 128 Hz. People differ a little in each channel's gain."""
    rng, time = np.random.default_rng(seed), np.arange(128 * seconds) / 128
    signal = rng.lognormal(0, 0.08, (5, 1)) * rng.normal(0, 20, (5, len(time)))
    return signal + effect * np.outer([1, 0.2, 0, 0.2, 0.6], np.sin(2 * np.pi * 6 * time + seed))


def write_person(path, seed, effect, seconds=16, gains=1):
    path.parent.mkdir(parents=True, exist_ok=True)
    signal = np.reshape(gains, (-1, 1)) * person(seed, effect, seconds)
    return edf(path, dict(zip(INSIGHT, signal, strict=True)))


def write_clinic(folder, controls, patients, *, first=1, gains=1):
    """EDF files and a patient list, in which patients are older."""
    rows = ["Patient ID,Diagnosis,Age,Sex"]
    for n, label in enumerate([0] * controls + [1] * patients, first):
        write_person(folder / f"H{n}_EO.edf", n, 25 * label, gains=gains)
        rows.append(f"H{n},{CLASSES[label].title()},{30 + 30 * label + n % 7},{'FM'[n % 2]}")
    (folder / "patients.csv").write_text("\n".join(rows))
    (folder / "site.toml").write_text('sheet = "patients.csv"')
    return folder


def cohort(labels, effect=25, seed=0, seconds=12):
    """As windows of 2 s, for `evaluate`."""
    each = [person(1000 * seed + n, effect * label, seconds) for n, label in enumerate(labels)]
    signals = np.concatenate([own.reshape(5, -1, 256).swapaxes(0, 1) for own in each])
    names = [f"P{n:03}" for n in range(len(labels))]
    classes = np.array([*CLASSES, "stroke"])[labels]
    return Data(signals, classes.repeat(seconds // 2), np.repeat(names, seconds // 2), INSIGHT, 128)
