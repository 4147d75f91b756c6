"""Time and memory from a recording on disk to cached windows: python -m benchmarks.ingest"""

import argparse
import json
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from client.dataset.cache import site_data
from client.dataset.folder import open_folder
from client.eeg.channels import positions
from study.schema import SIGNAL_DEFAULTS, Study

_SITE = """
[[recordings]]
file = "*"
subject = "1"
sfreq = {sfreq}
ranges = [{{ end = 60, class = "a" }}, {{ start = 60, class = "b" }}]
"""
_HEADER = """Brain Vision Data Exchange Header File Version 1.0
[Common Infos]
DataFile=long.eeg
DataFormat=BINARY
DataOrientation=MULTIPLEXED
NumberOfChannels={n_chans}
SamplingInterval={interval}
[Binary Infos]
BinaryFormat=INT_16
[Channel Infos]
"""


def write_site(folder: Path, names: list[str], minutes: int, sfreq: int, *, csv: bool) -> None:
    """One minute of noise, repeated. Nearly all of it is one class, which is the hardest case."""
    minute = np.random.default_rng(0).normal(0, 40, (60 * sfreq, len(names))).astype("<i2")
    (folder / "site.toml").write_text(_SITE.format(sfreq=sfreq))
    if csv:
        head = (",".join(names) + "\n").encode()
        block = "".join(",".join(map(str, row)) + "\n" for row in 4200 + minute / 2).encode()
    else:
        header = _HEADER.format(n_chans=len(names), interval=1e6 / sfreq)
        channels = "".join(f"Ch{n}={name},,0.5,uV\n" for n, name in enumerate(names, 1))
        (folder / "long.vhdr").write_text(header + channels)
        head, block = b"", minute.tobytes()
    with (folder / ("long.csv" if csv else "long.eeg")).open("wb") as file:
        file.writelines([head, *[block] * minutes])


def ingest(folder: Path, names: list[str], clean: bool) -> dict[str, float]:
    signal = SIGNAL_DEFAULTS | {"channels": names, "clean": clean}
    model = {"name": "tangent", "preset": "linear"}
    study = Study.model_validate({"classes": ["a", "b"], "signal": signal, "model": model})
    start, cpu_start = time.perf_counter(), time.process_time()
    windows = site_data(open_folder(folder), study).windows
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu_start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return {
        "windows": len(windows),
        "seconds": round(seconds, 1),
        "cpu_seconds": round(cpu, 1),
        "peak_gb": round(peak / 1e9, 2),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, nargs="+", default=[1, 2, 5, 10])
    parser.add_argument("--channels", type=int, default=32)
    parser.add_argument("--sfreq", type=int, default=1000)
    parser.add_argument("--csv", action="store_true", help="instead of BrainVision")
    parser.add_argument("--clean", action="store_true", help="with signal.clean")
    options = parser.parse_args()
    names = list(positions())[: options.channels]
    for hours in options.hours:
        # A process for each size, so that each has its own peak of memory.
        fresh = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        with tempfile.TemporaryDirectory() as folder, fresh:
            write_site(Path(folder), names, round(60 * hours), options.sfreq, csv=options.csv)
            found = fresh.submit(ingest, Path(folder), names, options.clean).result()
        per_hour = round(found["seconds"] / hours, 1)
        print(json.dumps({"hours": hours, **found, "seconds_per_hour": per_hour}), flush=True)


if __name__ == "__main__":
    main()
