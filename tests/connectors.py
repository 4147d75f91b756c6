"""Outlets that copy what Brain Products' LSL connectors and EmotivPRO send.

Each plays the same script: three trigger pulses, and 80 ms of lost samples between the last two.
"""

import time
from dataclasses import dataclass

import numpy as np

from parties import until
from rig import lsl

SCALP, SECONDS = ["F3", "F4", "Pz", "O1", "O2"], 2.8
PULSES, LOST = {0.4: 1, 0.8: 12, 2.0: 1}, (1.2, 1.28)  # in seconds


@dataclass(frozen=True)
class Connector:
    name: str
    source_id: str
    labels: list
    sfreq: int = 250
    marker_stream: tuple = ()  # its name and id
    trigger: str = ""  # the channel that carries the pulses
    idle: int = -1
    first_count: int = 0
    form: str = "float32"

    def samples(self):
        """The numbers of those that are sent, their values (n, n_signals), and the lines' state."""
        n = np.arange(round(SECONDS * self.sfreq))
        lines = np.zeros(len(n))
        for at, code in PULSES.items():
            lines[round(at * self.sfreq) :][:3] = code
        changes = np.where(np.diff(lines, prepend=0) != 0, lines, -1)
        rng, is_raw = np.random.default_rng(0), self.form == "int16"
        signals = {name: rng.normal(0, 200 if is_raw else 20, len(n)) for name in SCALP} | {
            "SampleCounter": self.first_count + n,
            "Counter": (100 + n) % self.sfreq,
            self.trigger: changes if self.idle else lines,
        }
        rest = {"DeviceTrigger": -1, "STETriggerIn": -1}
        values = np.column_stack([signals.get(x, rest.get(x, 0) + 0 * n) for x in self.labels])
        sent = (n < round(LOST[0] * self.sfreq)) | (n >= round(LOST[1] * self.sfreq))
        return n[sent], values[sent].astype(self.form), lines[sent]


_LIVEAMP = [*SCALP, "ACC_X", "ACC_Y", "ACC_Z", "SampleCounter"]
CONNECTORS = {
    "LiveAmp": Connector(
        "LiveAmpSN-054203-0077",
        "LiveAmpSN-054203-0077",
        _LIVEAMP,
        marker_stream=("LiveAmpSN-054203-0077-STETriggerIn", "LiveAmpSN-054203-0077_STETriggerIn"),
    ),
    "LiveAmp, in channels": Connector(
        "LiveAmpSN-054203-0078",
        "LiveAmpSN-054203-0078",
        [*_LIVEAMP, "DeviceTrigger", "STETriggerIn"],
        trigger="STETriggerIn",
        first_count=2**24 - 100,
    ),
    "actiCHamp, both ways": Connector(
        "actiCHamp-17010768",
        "17010768",
        [*SCALP, "Markers", "SampleCounter"],
        marker_stream=("actiCHampMarkers-17010768", "17010768"),
        trigger="Markers",
        first_count=2**25,
    ),
    "BrainAmp, raw": Connector(
        "BrainAmpSeries-Dev_1",
        "BrainAmpSeries-Dev_1_SR-250",
        [*SCALP, "triggerStream"],
        marker_stream=("BrainAmpSeries-Dev_1-Markers", "BrainAmpSeries-Dev_1_markers"),
        trigger="triggerStream",
        form="int16",
    ),
    "Emotiv": Connector(
        "EmotivDataStream-EEG",
        "emotiv",
        ["Timestamp", "Counter", "Interpolate", *SCALP, "HardwareMarker", "Markers"],
        sfreq=128,
        trigger="HardwareMarker",
        idle=0,
        form="float64",
    ),
}


def marker_outlet(name, source_id="", *, kind="Markers", form="string", sfreq=0, labels=("",)):
    info = lsl().StreamInfo(name, kind, len(labels), sfreq, form, source_id or name)
    info.set_channel_labels(list(labels))
    return lsl().StreamOutlet(info)


def _eeg_outlet(connector):
    form = connector.form.replace("float64", "double64")
    shape = len(connector.labels), connector.sfreq
    info = lsl().StreamInfo(connector.name, "EEG", *shape, form, connector.source_id)
    channels = info.desc().append_child("channels")
    for label in connector.labels:
        channel = channels.append_child("channel").append_child_value("label", label)
        if label in SCALP:
            channel.append_child_value("unit", "microvolts")
            if connector.form == "int16":
                channel.append_child_value("scaling_factor", "0.100000")
    return lsl().StreamOutlet(info)


def play(connector, said, done):
    """Once the listener is there, and stays until it is `done`. `said` is what it has told."""
    eeg = _eeg_outlet(connector)
    markers = connector.marker_stream and marker_outlet(*connector.marker_stream)
    until(lambda: eeg.have_consumers() and (not markers or "Listening" in "".join(said)))
    time.sleep(0.2)  # liblsl reports a listener just before it serves it
    (numbers, values, lines), start = connector.samples(), lsl().local_clock()
    stamps = start + numbers / connector.sfreq
    for n in np.flatnonzero(np.diff(lines, prepend=-1)) if markers else ():
        markers.push_sample([f"{lines[n]:.0f}"], stamps[n])
    for part in np.array_split(np.arange(len(stamps)), 70):
        time.sleep(0.005)
        for n in part:
            eeg.push_sample(values[n].tolist(), stamps[n])
    done.wait(120)
