"""SAM 40: people on an Emotiv Flex, relaxing and doing arithmetic, in three trials of each."""

from collections.abc import Iterator

from client.eeg.recording import Recording
from fedeeg.errors import InputError
from sim.datasets.arrays import mat_array, recording_of
from sim.datasets.base import (
    VIRTUAL_SITES,
    Dataset,
    by_name,
    cut_cohort,
    data_files,
    required_data,
)
from study.schema import Simulation

_CLASSES = {"relax": "rest", "arithmetic": "arithmetic"}
_CHANNELS = (
    "Cz Fz Fp1 F7 F3 FC1 C3 FC5 FT9 T7 CP5 CP1 P3 P7 PO9 O1 Pz Oz O2 PO10 P8 P4 CP2 CP6 T8 FT10 "
    "FC6 C4 FC2 F4 F8 Fp2"
)


def recordings(simulation: Simulation) -> Iterator[Recording]:
    data = required_data(simulation, "the SAM 40 files from figshare (article 14562090)")
    # The download has the same names twice: as recorded, and filtered.
    paths = (p for p in data_files(data) if p.parent.name.lower() != "raw_data")
    pattern = r"(relax|arithmetic)_sub_(\d+)_trial(\d+)\.mat"
    files = by_name(paths, pattern, lambda m: (int(m[2]), m[1].lower(), int(m[3])))
    if not files:
        raise InputError(
            f"{data} holds no sam40 files, which are named like Relax_sub_1_trial1.mat. Point "
            "--data at the folder filtered_data."
        )
    for (number, task, _), path in files.items():
        signal = mat_array(path, len(_CHANNELS.split()), axis=0)
        yield recording_of(path.name, f"sub_{number}", signal, _CHANNELS.split(), _CLASSES[task])


SAM40 = Dataset(
    load=lambda study, simulation: cut_cohort(recordings(simulation), study),
    recordings=recordings,
    defaults=lambda stated: {
        "classes": list(_CLASSES.values()),
        "signal": {"channels": _CHANNELS.split()},
    },
    credit="SAM 40, Ghosh et al. 2022, figshare 14562090, CC BY 4.0.",
    notes=(
        VIRTUAL_SITES,
        "Known confounds: each class has recordings of its own, which the publisher filtered and "
        "cleaned one by one. A model can score by what differs between recordings.",
    ),
    within_subject_notes=(
        "A model that has seen a subject's labels can recognise the recording instead of the task, "
        "so this result is optimistic.",
    ),
)
