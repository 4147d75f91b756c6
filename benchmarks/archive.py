"""A real site with a hospital's archive: python -m benchmarks.archive

Each person has 20 minutes of 19 channels at 250 Hz. For 1,000 people it needs 45 GB of disk.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import psutil
from scipy.signal import lfilter

from benchmarks.timing import memory_of
from client.federation.join import join
from client.federation.membership.approvals import Approvals
from server.enrolment.home import create_federation
from server.rounds import Round
from server.service.coordinator import coordinator
from server.service.quorum import QuorumRules
from server.service.studies import coordinate_study
from study.defaults import resolve
from study.network.address import free_port
from study.validation import Tables

_CHANNELS = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
_SFREQ, _CLASSES = 250, ["control", "patient"]
_HEADER = """Brain Vision Data Exchange Header File Version 1.0
[Common Infos]
DataFile={name}.eeg
DataFormat=BINARY
DataOrientation=MULTIPLEXED
NumberOfChannels=19
SamplingInterval=4000
[Binary Infos]
BinaryFormat=INT_16
[Channel Infos]
"""
_DIAGNOSES = {"classes": _CLASSES, "level": "subject", "signal": {"channels": _CHANNELS.split()}}
_PATIENT_STUDY: Tables = {"model": {"name": "tangent"}}
_NETWORK: Tables = {
    "model": {"name": "secnn-lstm"},
    "federation": {"rounds": 2, "cross_validation": 0},
}


class _Enough(Exception):
    """The round that was to be timed is over."""


def _add_people(folder: Path, numbers: range, minutes: int) -> None:
    """Each is another stretch and mixture of one long noise. Patients are stronger at the back."""
    names, size = _CHANNELS.split(), 60 * minutes * _SFREQ
    white = np.random.default_rng(0).normal(0, 50, (2 * size, len(names)))
    noise = lfilter([1], [1, -0.9], white, axis=0).astype(np.float32)
    channels = "".join(f"Ch{n}={name},,0.1,uV\n" for n, name in enumerate(names, 1))
    for number in numbers:
        rng, name = np.random.default_rng(number), f"H{number:05}_routine_eeg"
        mixture = np.eye(len(names)) + rng.normal(0, 0.1, (len(names), len(names)))
        mixture[:, -2:] *= 1 + 0.2 * (number % 2)
        samples = noise[(start := rng.integers(size)) : start + size] @ mixture.astype(np.float32)
        (folder / f"{name}.eeg").write_bytes(samples.astype("<i2").tobytes())
        (folder / f"{name}.vhdr").write_text(_HEADER.format(name=name) + channels)
    rows = (f"H{number:05},{_CLASSES[number % 2]}\n" for number in range(numbers.stop))
    (folder / "patients.csv").write_text("Patient ID,Diagnosis\n" + "".join(rows))
    (folder / "site.toml").write_text('sheet = "patients.csv"')


def archive(root: Path, people: int, minutes: int) -> Iterator[tuple[str, dict[str, float]]]:
    """Each from the study's start, so with the reading. The memory is that of the site alone."""
    (folder := root / "hospital").mkdir()
    _add_people(folder, range(people), minutes)
    federation = create_federation(root / "lab", address=f"127.0.0.1:{free_port()}")
    home = join(folder, federation.invitation, name="hospital")
    federation.roster.admit(home.request)
    with ExitStack() as stack:
        running = stack.enter_context(coordinator(federation, say=lambda text: None))
        command = [sys.executable, "-m", "client", "start", str(folder), "--device", "cpu"]
        site = psutil.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | {"no_proxy": "*"})
        stack.enter_context(site)
        stack.callback(site.terminate)

        def timed(tables: Tables, *, rounds: int | None = None) -> dict[str, float]:
            study, peak, looked = resolve(_DIAGNOSES | tables, pretrained=False), 0, 0.0

            def watch() -> None:
                nonlocal peak, looked
                if (faults := running.board.progress.faults) or site.poll() is not None:
                    raise RuntimeError(f"The site {faults[0].reason if faults else 'ended'}.")
                with suppress(psutil.Error):
                    if time.monotonic() > looked + 0.5:
                        peak, looked = max(peak, memory_of(site)), time.monotonic()

            def on_round(finished: Round) -> None:
                if finished.number == rounds:
                    raise _Enough

            Approvals(home).set(study, "approved")
            rules, start = QuorumRules(deadline=86_400, quorum=1, check=watch), time.monotonic()
            with suppress(_Enough):
                coordinate_study(running, study, rules, on_round=on_round)
            return {"seconds": round(time.monotonic() - start, 1), "peak_gb": round(peak / 1e9, 2)}

        yield "patient study", timed(_PATIENT_STUDY)
        _add_people(folder, range(people, people + 1), minutes)
        yield "the same with one more person", timed(_PATIENT_STUDY | {"seed": 1})
        yield "round of a network", timed(_NETWORK, rounds=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, nargs="+", default=[100, 1000])
    parser.add_argument("--minutes", type=int, default=20)
    options = parser.parse_args()
    for people in options.people:
        with tempfile.TemporaryDirectory() as root:
            for name, figures in archive(Path(root), people, options.minutes):
                print(json.dumps({"people": people, "work": name, **figures}), flush=True)


if __name__ == "__main__":
    main()
