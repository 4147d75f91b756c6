"""What cleaning finds of artefacts that are planted in real EEG, and what it loses.

python -m benchmarks.cleaning DATA [--seeds 0,1,2] [--half first|second] [--live] [--potato]

A headset is a choice of a recording's channels. Sizes are multiples of the recording's typical
amplitude, since two cohorts have no sure unit: where that is 12 µV, a blink is 100 to 240 µV.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import mne
import numpy as np
from scipy.signal import sawtooth

from client.acquisition.stream import chunks_of, layout_of
from client.eeg.channels import positions
from client.eeg.filters import band_pass, rate_ratio, resample
from client.eeg.recording import Recording, Span
from client.eeg.window_plan import plan_windows
from client.inference.live.windows import Windower
from sim.datasets.registry import DATASETS
from study.schema import SIGNAL_DEFAULTS, Signal, Simulation

_SFREQ, _SECONDS, _TYPICAL_UV = 128, 60, 12
_ONSETS = np.arange(10, 55, 10)  # seconds, of the five events in a recording
_SOURCES = {
    "eegmat": ("eegmat", None),
    "eegmat, 5 channels": ("eegmat", ["Fp1", "T7", "Pz", "T8", "Fp2"]),
    "moscow": ("moscow", None),
    "adhd": ("adhd", None),
    "guinea-bissau": ("guinea-bissau", None),
}
Rng = np.random.Generator
# From samples (n_chans, n_times) in µV to a mask of the dropped windows, and the replaced channels.
Judge = Callable[[np.ndarray, list[str]], tuple[np.ndarray, list[str]]]


def _field(names: list[str], centre: str, width: float) -> np.ndarray:
    """Falls off with the distance from an electrode, and is 1 at the nearest of `names`."""
    distances = np.linalg.norm([positions()[n] - positions()[centre] for n in names], axis=1)
    return np.exp((distances.min() - distances) / width)[:, None]


def _noise(rng: Rng, n_times: int, low: float, high: float) -> np.ndarray:
    noise = band_pass(rng.normal(size=n_times), _SFREQ, low, high)
    return noise / noise.std()


def blink(names: list[str], rng: Rng) -> np.ndarray:
    shape = np.hanning(round(rng.uniform(0.3, 0.5) * _SFREQ))
    return rng.uniform(8, 20) * _field(names, "Fpz", 0.5) * shape


def muscle(names: list[str], rng: Rng) -> np.ndarray:
    burst = _noise(rng, round(rng.uniform(0.5, 1.5) * _SFREQ), 20, 60)
    return rng.uniform(2, 5) * _field(names, rng.choice(["T7", "T8"]), 0.5) * burst


def movement(names: list[str], rng: Rng) -> np.ndarray:
    shape = np.sin(np.linspace(0, 2 * np.pi, round(rng.uniform(1, 2) * _SFREQ)))
    return rng.uniform(15, 40) * rng.normal(size=(len(names), 1)) * shape


def spike_wave(names: list[str], rng: Rng) -> np.ndarray:
    """Three seconds at 3 Hz, largest over the frontal lobes."""
    phase = np.arange(3 * _SFREQ) / _SFREQ * rng.uniform(2.7, 3.5) % 1
    spike = np.clip(5 * sawtooth(2 * np.pi * (phase + 0.4), 0.5) - 4, 0, None)
    shape = spike + 0.6 * np.sin(2 * np.pi * (phase - 0.3))
    return rng.uniform(10, 25) * _field(names, "Fz", 1.5) * shape * _fade(len(shape))


def delta(names: list[str], rng: Rng) -> np.ndarray:
    """Three seconds of focal slowing."""
    wave = np.sin(2 * np.pi * rng.uniform(1.5, 3) * np.arange(3 * _SFREQ) / _SFREQ)
    return rng.uniform(5, 12) * _field(names, "T7", 0.7) * wave * _fade(len(wave))


def alpha(names: list[str], rng: Rng) -> np.ndarray:
    wave = _noise(rng, 4 * _SFREQ, 9, 11)
    return rng.uniform(3, 6) * _field(names, "Oz", 0.7) * wave * _fade(len(wave))


def _fade(n_times: int) -> np.ndarray:
    return np.minimum(1, 3 * np.hanning(n_times))


def _raw(data: np.ndarray, names: list[str]) -> mne.io.BaseRaw:
    return mne.io.RawArray(data * 1e-6, mne.create_info(names, _SFREQ, "eeg"), verbose="error")


def _signal(names: list[str]) -> Signal:
    return Signal.model_validate(SIGNAL_DEFAULTS | {"channels": names, "clean": True})


def from_file(data: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str]]:
    spans = (Span(0, _SECONDS, ""),)
    recording = Recording(name="", subject="", raw=_raw(data, names), spans=spans)
    plan = plan_windows(recording, _signal(names))
    assert plan.cleaned
    return ~plan.kept, plan.cleaned.replaced + plan.cleaned.left_in


def live(data: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str]]:
    raw = _raw(data, names)
    windower = Windower(layout_of(raw, ""), _signal(names))
    found = [w for chunk in chunks_of(raw, "", seconds=10) for w in windower.feed(chunk)]
    return np.array([w.signal is None for w in found]), found[-1].interpolated


def potato(data: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """pyRiemann's, as it comes, for comparison. It judges no channel."""
    from pyriemann.artifact_detection import Potato
    from pyriemann.estimation import Covariances

    filtered = band_pass(data, _SFREQ, 1, 40)
    windows = np.array([filtered[:, s * _SFREQ :][:, : 2 * _SFREQ] for s in range(_SECONDS - 1)])
    matrices = Covariances("oas").transform(windows)
    return Potato().fit(matrices).predict(matrices) == 0, []


def _minutes(source: str, folder: Path, half: str | None) -> Iterator[tuple[np.ndarray, list[str]]]:
    """The first minute of each recording, scaled to the typical amplitude."""
    name, headset = _SOURCES[source]
    read = DATASETS[name].recordings
    assert read
    recordings = list(read(Simulation(dataset=name, data=str(folder / name))))
    people = sorted({recording.subject for recording in recordings})
    wanted = people[half == "second" :: 2] if half else people
    for one in recordings:
        if one.subject in wanted and one.raw.duration >= _SECONDS:
            names = headset or DATASETS[name].defaults({})["signal"]["channels"]
            data = resample(one.raw.get_data(names), rate_ratio(one.raw.info["sfreq"], _SFREQ))
            data = data[:, : _SECONDS * _SFREQ]
            seconds = band_pass(data, _SFREQ, 1, 40).reshape(len(names), _SECONDS, -1)
            yield data * _TYPICAL_UV / np.median(seconds.std(axis=2)), names


def measure(data: np.ndarray, names: list[str], judge: Judge, rng: Rng) -> dict[str, list[bool]]:
    """Of events, only windows that were kept before the planting count."""
    before, noisy = judge(data, names)
    found = {"untouched windows lost": list(before), "channels": [n in noisy for n in names]}
    starts, found["clean windows lost"] = np.arange(len(before)) * _SFREQ, []
    for kind in (blink, muscle, movement, spike_wave, delta, alpha):
        planted, holds, near = data.copy(), np.zeros_like(before), np.zeros_like(before)
        for onset in ((_ONSETS + rng.random(len(_ONSETS))) * _SFREQ).astype(int):
            event = _TYPICAL_UV * kind(names, rng)
            end = onset + event.shape[1]
            planted[:, onset:end] += event
            holds |= (starts <= (onset + end) // 2) & ((onset + end) // 2 < starts + 2 * _SFREQ)
            near |= (starts < end) & (onset < starts + 2 * _SFREQ)
        after = judge(planted, names)[0]
        found[kind.__name__] = list(after[holds & ~before])
        if kind in (blink, muscle):
            found["clean windows lost"] += list(after[~near & ~before])
    row, planted = rng.integers(len(names)), data.copy()
    planted[row] += rng.uniform(4, 10) * _TYPICAL_UV * _noise(rng, data.shape[1], 1, 60)
    return found | {"bad channel": [names[row] in judge(planted, names)[1]]}


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("data", type=Path, help="holds a folder for each data set")
    parser.add_argument("--seeds", default="0,1,2")
    parser.add_argument("--sources", nargs="+", default=list(_SOURCES), choices=list(_SOURCES))
    parser.add_argument("--half", choices=["first", "second"], help="every other person")
    parser.add_argument("--live", dest="judge", action="store_const", const=live, default=from_file)
    parser.add_argument("--potato", dest="judge", action="store_const", const=potato)
    options = parser.parse_args()
    for source in options.sources:
        minutes = list(_minutes(source, options.data, options.half))
        totals: dict[str, list[bool]] = defaultdict(list)
        for seed in options.seeds.split(","):
            rng = np.random.default_rng(int(seed))
            for data, names in minutes:
                for key, flags in measure(data, names, options.judge, rng).items():
                    totals[key] += flags
        shares = ", ".join(f"{key} {np.mean(flags):.1%}" for key, flags in totals.items())
        print(f"{source} ({len(minutes)} recordings): {shares}", flush=True)


if __name__ == "__main__":
    main()
