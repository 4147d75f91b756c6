"""Live prediction: time per window, memory over an hour, what being causal costs, and what
the guided calibration gives.
"""

import argparse
import itertools
import json
import math
import re
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import httpx
import mne
import numpy as np
import psutil
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import butter, resample_poly, sosfilt
from scipy.stats import sem, t

from client.acquisition.stream import Chunk, chunks_of, layout_of
from client.eeg.recording import Recording
from client.eeg.windows import cut_windows
from client.inference.live.display import Display
from client.inference.live.guide import Guide
from client.inference.live.predictor import Prediction, Predictor
from client.inference.live.run import answer
from client.inference.live.session import predictions, replayed
from client.inference.live.windows import Windower
from client.inference.model import Model, open_model
from client.learning.alignment import causal_inputs, model_inputs
from client.learning.device import reproducible
from client.learning.training import predict
from models.file import SavedModel, load_model, save_model
from models.registry import build_model
from models.weights import get_weights
from sim.datasets.eegmat import recordings
from sim.run import run_study
from sim.studies import load_study
from study.schema import Signal

_NETWORKS = ("cnn3d", "camnn", "secnn-lstm")
_TEN_TWENTY = "Fp1 Fp2 F3 F4 F7 F8 T7 T8 C3 C4 P7 P8 P3 P4 O1 O2 Fz Cz Pz"
_MORE = "FC5 FC1 FC2 FC6 CP5 CP1 CP2 CP6 POz"
# The channels, the device's rate and the model's: eegmat's, and the size of the 3D CNN paper's.
_DEVICES = ((_TEN_TWENTY.split(), 500, 128), (f"{_TEN_TWENTY} {_MORE}".split(), 1000, 200))


def _untrained(name: str, channels: list[str], sfreq: float) -> SavedModel:
    tables = {"model": {"name": name}, "signal": {"channels": channels, "sfreq": float(sfreq)}}
    study = load_study(None, tables | {"simulation": {"dataset": "eegmat"}}, tuned=False)
    weights = get_weights(build_model(study.spec))
    return SavedModel(spec=study.spec, weights=weights, preprocessing=study.signal.model_dump())


def _noise(channels: list[str], sfreq: int, seconds: int) -> mne.io.BaseRaw:
    volts = np.random.default_rng(0).normal(0, 2e-5, (len(channels), sfreq * seconds))
    return mne.io.RawArray(volts, mne.create_info(channels, sfreq, "eeg"), verbose="error")


def speed() -> None:
    """Everything from raw samples, which come eight times a second, to probabilities."""
    for channels, device, sfreq in _DEVICES:
        chunks = list(chunks_of(_noise(channels, device, 211), "noise", seconds=0.125))
        for name in (*_NETWORKS, "tangent"):
            predictor, marks = Predictor(_untrained(name, channels, sfreq)), []
            for chunk in chunks:
                for prediction in predictor.feed(chunk):
                    assert prediction.probabilities is not None
                    marks.append((time.process_time(), time.perf_counter()))
            cpu, wall = 1000 * np.diff(marks[9:], axis=0).T  # once the filter's past is full
            print(
                f"{name}, {len(channels)} channels at {device} Hz: {np.median(cpu):.1f} ms of CPU "
                f"per window, slowest of {len(cpu)} {cpu.max():.1f}; wall {np.median(wall):.1f}"
            )


def memory(name: str) -> None:
    """The command itself replays an hour as fast as it can, while its page is being asked."""
    channels, device, sfreq = _DEVICES[0]
    with tempfile.TemporaryDirectory() as folder:
        model, hour, log = (Path(folder, n) for n in ("model.safetensors", "h_raw.fif", "log.csv"))
        save_model(_untrained(name, channels, sfreq), model)
        _noise(channels, device, 3600).save(hour, verbose="error")
        command = [sys.executable, "-u", "-m", "client", "live", model, "--replay", hour]
        command += ["--speed", "inf", "--out", log]
        resident = {}
        with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            address = next(m[0] for line in process.stdout if (m := re.search(r"http\S+", line)))
            origin = {"origin": address.rsplit("/", 2)[0]}
            with httpx.Client(headers=origin, trust_env=False) as page:
                while process.poll() is None:
                    with suppress(httpx.TransportError, psutil.Error, FileNotFoundError):
                        page.post(f"{address}state", json={}).raise_for_status()
                        minute = log.read_bytes().count(b"\n") // 60
                        resident[minute] = process.memory_info().rss / 2**20
                    time.sleep(0.2)
        assert process.returncode == 0 and log.read_text().count(",True,") == 3599
    nearest = (min(resident, key=lambda m: abs(m - wanted)) for wanted in (5, 15, 30, 45, 58))
    print(f"{name}: " + ", ".join(f"{resident[m]:.1f} MB at {m} min" for m in nearest))


def _three_ways(recording: Recording, signal: Signal, trained: np.ndarray) -> list[np.ndarray]:
    """A recording's windows as training has them, as live has them, and filtered forwards only."""
    raw = recording.raw.copy().crop(0, recording.spans[0].duration, include_tmax=False)
    windower = Windower(layout_of(raw, recording.name), signal)
    live = [
        w.signal
        for chunk in chunks_of(raw, recording.name, seconds=10)
        for w in windower.feed(chunk)
    ]
    rate, data = round(raw.info["sfreq"]), raw.get_data(signal.channels) * 1e6
    data = sosfilt(butter(4, signal.band, "bandpass", fs=rate, output="sos"), data - data[:, :1])
    data = resample_poly(data - data.mean(axis=0), round(signal.sfreq), rate, axis=1)
    forward = sliding_window_view(data, signal.n_times, axis=1)[:, :: signal.n_step].swapaxes(0, 1)
    return [trained, np.array(live), forward.astype(np.float32)]


def cost(model: Path, data: str) -> None:
    """On the eegmat subjects that a holdout model was not trained on. Classes are equally long."""
    saved, found = load_model(model), defaultdict(list)
    network, source = saved.build(), {"dataset": "eegmat", "data": data}
    study = load_study(None, {"signal": saved.preprocessing, "simulation": source})
    people = defaultdict(list)
    for recording in recordings(study.simulation):  # type: ignore[arg-type]
        if recording.subject not in saved.origin["subjects"]["eegmat"]:
            people[recording.subject].append(recording)
    for own in people.values():
        windows = cut_windows(own, study)
        labels, first = windows.labels, windows.starts <= 18 * study.signal.sfreq
        later = windows.starts >= 20 * study.signal.sfreq
        parts = [
            _three_ways(r, study.signal, windows.signals[windows.recordings == r.name]) for r in own
        ]
        trained, live, forward = map(np.concatenate, zip(*parts, strict=True))
        guesses = {}
        for name, signals in (("as trained", trained), ("live", live), ("forward", forward)):
            guesses[name] = predict(network, model_inputs(network, signals, trained)).argmax(1)
            error = np.linalg.norm(signals - trained) / np.linalg.norm(trained)
            found[f"{name} filter: waveform error"].append(error)
            found[f"{name} filter: same label"].append(
                (guesses[name] == guesses["as trained"]).mean()
            )
            found[f"{name} filter: accuracy"].append((guesses[name] == labels).mean())
        for name, inputs in {
            "20 s of each class": model_inputs(network, live, trained[first]),
            "20 s of rest": model_inputs(network, live, trained[first & (labels == 0)]),
            "the signal so far": causal_inputs(network, live),
        }.items():
            right = predict(network, inputs).argmax(1) == labels
            found[f"aligned to {name}: accuracy"].append(right[later].mean())
            found[f"aligned to {name}: at rest"].append(right[later & (labels == 0)].mean())
    print(f"{saved.spec.name}, {len(people)} subjects")
    for name, values in found.items():
        print(f"  {name} {np.mean(values):.1%}")


def _guided_replay(
    model: Model, parts: Sequence[tuple[str, mne.io.BaseRaw]], *, calibrates: bool
) -> Iterator[tuple[str, Prediction]]:
    """Live use's own loop, with each prediction's part. Someone at the page starts each class as
    its part, which is named like it, begins.
    """
    guide, display, playing = Guide(model), Display(model.signal.step), [""]

    def chunks() -> Iterator[Chunk]:
        for chunk in replayed(parts, math.inf):
            playing[0] = chunk.layout.name
            yield chunk
            if calibrates and chunk.after_gap and playing[0] in model.classes:
                pressed = {"begin": model.classes.index(playing[0])}
                answer(display, guide, json.dumps(pressed).encode())

    quiet: dict[str, Any] = {"publish": lambda *_: None, "say": lambda _: None}
    predictor = Predictor(model.saved, guide=guide)
    for _, made in predictions(
        chunks(), predictor, display, clock=time.monotonic, is_replay=True, **quiet
    ):
        yield playing[0], made


def guided(models: Sequence[Path], data: str) -> None:
    """On the eegmat subjects that holdout models, one for each seed, were not trained on.

    The first 25 s of each class are there to calibrate on. Only the 35 s after them are scored.
    """
    scores, people = defaultdict(list), defaultdict(list)
    study = load_study(None, {"simulation": {"dataset": "eegmat", "data": data}})
    for recording in recordings(study.simulation):  # type: ignore[arg-type]
        people[recording.subject].append(recording)
    for model in map(open_model, models):
        unseen = sorted(set(people) - set(model.saved.origin["subjects"]["eegmat"]))
        for subject in unseen:
            raws = {r.spans[0].label: r.raw for r in people[subject]}
            first = [(c, raws[c].copy().crop(0, 25, include_tmax=False)) for c in model.classes]
            later = [
                (f"later {c}", raws[c].copy().crop(25, 60, include_tmax=False))
                for c in model.classes
            ]
            for name, parts in {
                "not calibrated, as recorded": [*itertools.chain(*zip(first, later, strict=True))],
                "not calibrated, after hearing both": first + later,
                "calibrated": first + later,
            }.items():
                right = defaultdict(list)
                for part, made in _guided_replay(model, parts, calibrates=name == "calibrated"):
                    if part.startswith("later") and made.probabilities is not None:
                        assert made.calibrated == (name == "calibrated"), subject
                        right[part].append(
                            part.endswith(model.classes[made.probabilities.argmax()])
                        )
                scores[name].append([np.mean(right[part]) for part, _ in later])
    print(f"{model.saved.spec.name}: {len(unseen)} unseen subjects, {len(models)} models")
    for name, found in scores.items():
        recalls = np.reshape(found, (len(models), len(unseen), -1))
        each = recalls.mean(axis=(0, 2))
        reach = t.ppf(0.975, len(each) - 1) * sem(each)
        classes = zip(model.classes, recalls.mean(axis=(0, 1)), strict=True)
        print(
            f"  {name}: balanced accuracy {each.mean():.1%} (95% interval {each.mean() - reach:.1%}"
            f" to {min(each.mean() + reach, 1):.1%}), worst subject {each.min():.1%}; "
            + ", ".join(f"{label} {recall:.1%}" for label, recall in classes)
        )


def holdout_models(data: str, out: Path) -> list[Path]:
    """The recommended recipe for three seeds, on the first half of eegmat's subjects."""
    people = sorted({path.name.split("_")[0] for path in Path(data).glob("Subject*.edf")})
    simulation = {"dataset": "eegmat", "data": data, "protocol": "holdout", "arms": ["federated"]}
    simulation |= {"test_subjects": people[len(people) // 2 :]}
    for seed in range(3):
        run_study(load_study(None, {"seed": seed, "simulation": simulation}), out / str(seed))
    return [out / str(seed) / "model.safetensors" for seed in range(3)]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.live", description=__doc__)
    parser.add_argument(
        "name",
        nargs="?",
        choices=("speed", "memory", "cost", "guided"),
        help="default: the first two",
    )
    parser.add_argument(
        "--model", type=Path, nargs="+", help="holdout models of eegmat; default: it trains three"
    )
    parser.add_argument("--data", help="for cost and guided: eegmat's folder")
    options = parser.parse_args()
    if options.name in ("cost", "guided"):
        if not options.data:
            parser.error(f"{options.name} needs --data")
        options.model = options.model or holdout_models(options.data, Path("runs/live"))
    with reproducible():
        for model in options.model if options.name == "cost" else ():
            cost(model, options.data)
        if options.name == "guided":
            guided(options.model, options.data)
        if options.name in (None, "speed"):
            speed()
        for name in _NETWORKS if options.name in (None, "memory") else ():
            memory(name)


if __name__ == "__main__":
    main()
