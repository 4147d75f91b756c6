import mne
import numpy as np
import pandas as pd
import pytest

from parties import command
from sim.run import run_study
from sim.studies import load_study
from study.defaults import merge

CHANNELS = ["F3", "F4", "Pz", "O1", "O2"]


@pytest.fixture(scope="session")
def record():
    """Write a recording whose blocks are marked with their classes. Rest has posterior alpha."""

    def write(path, *blocks, seconds=20, seed=0, sfreq=128, channels=CHANNELS, marked=True, gain=1, edit=None):  # fmt: skip
        rng, size = np.random.default_rng(seed), round(seconds * sfreq)
        data = rng.normal(0, 10, (len(channels), size * len(blocks))) * rng.lognormal(0, 0.05)
        alpha = np.sin(2 * np.pi * 10 * np.arange(data.shape[1]) / sfreq)
        data[-2:] += 14 * alpha * np.repeat([block == "rest" for block in blocks], size)
        if edit:
            edit(data)
        info = mne.create_info(channels, sfreq, "eeg")
        raw = mne.io.RawArray(gain * data * 1e-6, info, verbose="error")
        if marked:
            raw.set_annotations(mne.Annotations(seconds * np.arange(len(blocks)), seconds, blocks))
        path.parent.mkdir(parents=True, exist_ok=True)
        raw.save(path, verbose="error")
        return path

    return write


@pytest.fixture(scope="session")
def site(tmp_path_factory, record):
    folder = tmp_path_factory.mktemp("site")
    for n in range(1, 9):
        record(folder / f"patient{n}.fif", *["rest", "task"][:: (-1) ** n], seed=n)
    (folder / "site.toml").write_text('[[recordings]]\nfile = "*.fif"\nsubject = "{stem}"\n')
    return folder


@pytest.fixture(scope="session")
def train(tmp_path_factory, site):
    """A holdout run on that site, and its model's path. Keywords update the study's tables."""
    quick = {
        "classes": ["rest", "task"],
        "signal": {"channels": CHANNELS},
        "federation": {"rounds": 2},
        "simulation": {
            "dataset": "folder",
            "data": str(site),
            "protocol": "holdout",
            "test_subjects": ["patient1", "patient2"],
            "sites": 2,
            "arms": ["federated"],
        },
    }

    def run(**tables):
        out = tmp_path_factory.mktemp("run")
        run_study(load_study(None, merge(quick, tables)), out, jobs=1, device="cpu")
        return out / "model.safetensors"

    return run


@pytest.fixture(scope="session")
def model(train):
    """The recommended recipe."""
    return train()


@pytest.fixture
def predict(tmp_path):
    """The table, and what was said."""

    def run(*arguments):
        said = command("site", "predict", *arguments, "--out", tmp_path / "out.csv")
        return pd.read_csv(tmp_path / "out.csv"), said

    return run


@pytest.fixture
def refused(tmp_path):
    def run(name, *arguments):
        said = command("site", name, *arguments, "--out", tmp_path / "never", status=2)
        assert not (tmp_path / "never").exists()
        return said

    return run
