import os
from pathlib import Path

import hypothesis
import mne
import numpy as np
import pytest
import torch

from sim.studies import load_study
from study.defaults import merge

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None
)
hypothesis.settings.load_profile("seeded")
torch.set_num_threads(1)


@pytest.fixture(scope="session")
def real_data():
    if "FEDEEG_DATA" not in os.environ:
        pytest.skip(
            "set FEDEEG_DATA to a folder that has a subfolder for each data set of real EEG"
        )
    return Path(os.environ["FEDEEG_DATA"])


@pytest.fixture(scope="session")
def make_study():
    """A quick study of eight synthetic subjects at two sites. Keywords update its tables.

    Its networks train from scratch, unless a keyword asks for a base.
    """
    quick = {
        "federation": {"rounds": 2},
        "simulation": {"dataset": "synthetic", "synthetic_subjects": 8, "sites": 2},
    }

    def make(**tables):
        named = {} if "start_from" in tables.get("model", {}) else {"model": {"name": "tangent"}}
        return load_study(None, merge(quick, named, tables), tuned=False)

    return make


@pytest.fixture(scope="session")
def write_eegmat():
    """Write noise in the publisher's layout: old electrode names, an ECG, two files a subject."""
    electrodes = "Fp1 Fp2 F3 F4 F7 F8 T3 T4 C3 C4 T5 T6 P3 P4 O1 O2 Fz Cz Pz A2-A1"
    info = mne.create_info([*(f"EEG {e}" for e in electrodes.split()), "ECG ECG"], 100, "eeg")

    def write(folder, n_subjects=4, seconds=8):
        folder.mkdir(parents=True, exist_ok=True)
        rng = np.random.default_rng(0)
        for subject in range(n_subjects):
            for run in (1, 2):
                signal = rng.normal(0, 1e-5, (21, 100 * seconds))
                raw = mne.io.RawArray(signal, info, verbose="error")
                raw.export(folder / f"Subject{subject:02}_{run}.edf", verbose="error")
        return folder

    return write
