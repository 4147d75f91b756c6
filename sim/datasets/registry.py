"""The data sets that a study can name."""

from fedeeg import plugins
from fedeeg.errors import InputError, suggest
from sim.datasets.base import Dataset
from sim.datasets.bonn import BONN
from sim.datasets.combined import combined
from sim.datasets.eegmat import EEGMAT
from sim.datasets.eegmmidb import EEGMMIDB
from sim.datasets.folder import FOLDER
from sim.datasets.patients import ADHD, GUINEA_BISSAU, MOSCOW
from sim.datasets.plugin import dataset_of
from sim.datasets.sam40 import SAM40
from sim.datasets.shin import SHIN_DSR
from sim.datasets.synthetic import SYNTHETIC

DATASETS = {
    "eegmat": EEGMAT,
    "sam40": SAM40,
    "moscow": MOSCOW,
    "adhd": ADHD,
    "guinea-bissau": GUINEA_BISSAU,
    "bonn": BONN,
    "eegmmidb": EEGMMIDB,
    "shin-dsr": SHIN_DSR,
    "synthetic": SYNTHETIC,
    "folder": FOLDER,
}


def dataset_named(name: str) -> Dataset:
    """Several names, with commas between them, make each data set a site."""
    if len(names := [part.strip() for part in name.split(",")]) > 1:
        parts = {part: dataset_named(part) for part in names}
        if len(parts) < len(names) or not all(p.public and not p.synthetic for p in parts.values()):
            raise InputError(f"--dataset {name} must name different public data sets.")
        return combined(parts)
    if name in DATASETS:
        return DATASETS[name]
    if plugin := plugins.find_plugin(plugins.DATASETS, name):
        return dataset_of(plugin)
    names = [*DATASETS, *plugins.offered(plugins.DATASETS)]
    raise InputError(f"Unknown data set {name!r}. {suggest(name, names)}")
