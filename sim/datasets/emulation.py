"""Re-recording a data set as a consumer headset would have seen it."""

from dataclasses import dataclass, replace

import mne
import numpy as np

from client.eeg.channels import positions
from client.eeg.filters import rate_ratio, resample
from client.eeg.interpolation import spline
from client.eeg.recording import Recording
from fedeeg.errors import InputError
from sim.datasets.base import Cohort, Dataset, Sites, cut_cohort
from study.schema import Simulation, Study
from study.seeds import derive_seed

_SFREQ = 128
_HIGHEST_HZ = 43
_STEP_UV = 0.51  # of the 14-bit converter


@dataclass(frozen=True)
class Headset:
    electrodes: str
    noise_uv: float  # our assumption, not a measurement: saline sensors, and noisier dry ones


HEADSETS = {
    "epoc": Headset("AF3 F7 F3 FC5 T7 P7 O1 O2 P8 T8 FC6 F4 F8 AF4", 1.5),
    "insight": Headset("AF3 T7 Pz T8 AF4", 3.0),
}


def emulate(recording: Recording, headset: Headset) -> Recording:
    raw, electrodes = recording.raw, headset.electrodes.split()
    known = [name for name in raw.ch_names if name in positions()]
    rows = [
        np.array(known) == name if name in known else spline(name, known) for name in electrodes
    ]
    data = np.array(rows, float) @ raw.get_data(known) * 1e6
    data = resample(data, rate_ratio(round(raw.info["sfreq"]), _SFREQ))
    data += np.random.default_rng(derive_seed(recording.name)).normal(
        0, headset.noise_uv, data.shape
    )
    data = mne.filter.filter_data(data, _SFREQ, None, _HIGHEST_HZ, verbose="error")
    info = mne.create_info(electrodes, _SFREQ, "eeg")
    volts = np.round(data / _STEP_UV) * _STEP_UV * 1e-6
    return replace(recording, raw=mne.io.RawArray(volts, info, verbose="error"))


def rerecorded(study: Study, simulation: Simulation, dataset: Dataset, sites: Sites) -> Cohort:
    if dataset.recordings is None:
        raise InputError(
            f"{simulation.dataset} cannot be emulated on other devices. Leave out "
            "simulation.devices."
        )
    devices = dict(zip(sites, simulation.devices or (), strict=True))
    worn = {s: HEADSETS.get(devices[site]) for site, members in sites.items() for s in members}
    recordings = (
        emulate(one, headset) if (headset := worn[one.subject]) else one
        for one in dataset.recordings(simulation)
        if one.subject in worn  # cleaning may have left nothing of someone
    )
    emulated = ", ".join(f"{site} as {name}" for site, name in devices.items() if name in HEADSETS)
    try:
        cohort = cut_cohort(recordings, study)
    except InputError as error:
        raise InputError(f"With {emulated}: {error}") from error
    note = f"Devices are emulated ({emulated}). No such headset recorded this data."
    return replace(cohort, notes=(note,) * bool(emulated))


def with_gains(study: Study, simulation: Simulation, cohort: Cohort, sites: Sites) -> Cohort:
    """As if each site's amplifier had its own gain, overall and on each channel."""
    windows, sd = cohort.windows, simulation.channel_gain_sd or 0
    signals = np.array(windows.signals)
    for (site, members), gain in zip(
        sites.items(), simulation.site_gains or [1] * len(sites), strict=True
    ):
        rng = np.random.default_rng(derive_seed(study.seed, "gains", site))
        signals[np.isin(windows.subjects, members)] *= gain * rng.lognormal(
            0, sd, (signals.shape[1], 1)
        )
    if study.signal.reference == "average":
        signals -= signals.mean(axis=1, keepdims=True)
    note = "The sites' gains are emulated. No such amplifiers recorded this data."
    return replace(cohort, windows=replace(windows, signals=signals), notes=(*cohort.notes, note))
