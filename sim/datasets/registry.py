"""The data sets that a study can name."""

from fedeeg.errors import InputError, suggest
from sim.datasets.base import Dataset
from sim.datasets.bonn import BONN
from sim.datasets.eegmat import EEGMAT
from sim.datasets.eegmmidb import EEGMMIDB
from sim.datasets.folder import FOLDER
from sim.datasets.shin import SHIN_DSR
from sim.datasets.synthetic import SYNTHETIC

DATASETS = {
    "eegmat": EEGMAT,
    "bonn": BONN,
    "eegmmidb": EEGMMIDB,
    "shin-dsr": SHIN_DSR,
    "synthetic": SYNTHETIC,
    "folder": FOLDER,
}


def dataset_named(name: str) -> Dataset:
    if name not in DATASETS:
        raise InputError(f"Unknown data set {name!r}. {suggest(name, DATASETS)}")
    return DATASETS[name]
