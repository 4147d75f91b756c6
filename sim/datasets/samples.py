"""Folders of synthetic recordings, as sites would have them, for the tutorials."""

import io
from pathlib import Path

import numpy as np
import tomli_w

from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from sim.datasets.synthetic import ELECTRODES, SFREQ, synthetic_eeg
from study.schema import FORMAT
from study.seeds import derive_seed

# The class's name makes every result say that it is synthetic.
CLASSES = ("control", "synthetic condition")
_SITES = ("clinic", "north", "south", "east")
_PEOPLE, _SECONDS = 24, 20
_EFFECT = 3  # times the synthetic task's, so that it shows in a few people and under noise


def write_samples(folder: Path) -> None:
    """The clinic is left for a technician to tidy. The other sites are ready."""
    if folder.is_file() or any(folder.glob("*")):
        raise InputError(f"{folder} is in use already. Name a new or empty folder.")
    files = {}
    for number, site in enumerate(_SITES, 1):
        rows = ["Patient ID,Diagnosis"]
        for person in range(100 * number + 1, 100 * number + _PEOPLE + 1):
            files[f"{site}/P{person}_rest.csv"] = _recording(f"P{person}", person % 2, site)
            rows.append(f"P{person},{CLASSES[person % 2]}")
        files[f"{site}/patients.csv"] = "\n".join(rows) + "\n"
        if site != "clinic":
            files[f"{site}/site.toml"] = 'format = 1\nsheet = "patients.csv"\n'
    files["clinic/P107_first_try.csv"] = ""
    for label, name in enumerate(("control", "condition")):
        files[f"visitors/new-{name}.csv"] = _recording(name, label, "clinic")
    study = {"level": "subject", "classes": CLASSES, "signal": {"channels": list(ELECTRODES)}}
    files["study.toml"] = tomli_w.dumps({"format": FORMAT, **study})
    for name, text in files.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, text.encode())


def _recording(person: str, label: int, site: str) -> str:
    times = np.arange(_SECONDS * SFREQ) / SFREQ
    rng = np.random.default_rng(derive_seed("samples", person))
    eeg = synthetic_eeg(rng, np.full(len(times), _EFFECT * label), site)
    formats, text = ["%.7f", *["%.2f"] * len(eeg)], io.StringIO()
    headings = ",".join(["Time", *ELECTRODES])
    np.savetxt(text, np.vstack([times, eeg]).T, formats, ",", header=headings, comments="")
    return text.getvalue()
