"""Writers of made-up recordings, in the layouts that devices and their software use."""

import json
from datetime import datetime, timedelta, timezone

import edfio
import mne
import numpy as np
import pandas as pd

from client.eeg.formats.read import read_raw
from client.eeg.formats.source import Hints, collected_warnings
from client.eeg.marks import marks_of

INSIGHT = "AF3 T7 Pz T8 AF4".split()
EPOC = "AF3 F7 F3 FC5 T7 P7 O1 O2 P8 T8 FC6 F4 F8 AF4".split()
CAP = (
    "Fp1 Fp2 AF3 AF4 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8 CP5 CP1 CP2 CP6 "
    "P7 P3 Pz P4 P8 PO3 PO4 O1 Oz O2"
).split()
EPOCH = 1_700_000_000.25
PERSON, SERIAL = "Testperson", "SN99887766"  # what headers hold, and nothing else may


def eeg(n_chans, n_times, seed=0):
    """Microvolts with Emotiv's offset, on a grid that every format can hold."""
    return 4200 + np.random.default_rng(seed).normal(0, 20, (n_chans, n_times)).round()


def read(path, **hints):
    with collected_warnings() as warnings:
        raw = read_raw(path, Hints(**hints))
    return raw, warnings


def scalp(raw):
    return [
        name
        for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True)
        if kind == "eeg"
    ]


def events(raw):
    return [(mark.start, mark.length, mark.label) for mark in marks_of(raw) if mark.is_event]


def breaks(raw):
    return [mark.start for mark in marks_of(raw) if mark.is_break]


def spikes(n_times, values, fill=0.0):
    signal = np.full(n_times, fill, dtype=type(fill) if fill == 0 else object)
    signal[list(values)] = list(values.values())
    return signal


def table(path, columns, title=None):
    header = not (title and "labels:" in title)
    text = pd.DataFrame(columns).to_csv(index=False, header=header, lineterminator="\n")
    path.write_text(f"{title}\n{text}" if title else text, encoding="utf-8")
    return path


def emotiv_pro(path, data, names=INSIGHT, *, times=None, rate="eeg_128;mot_64", **extra):
    n = data.shape[1]
    columns = {
        "Timestamp": EPOCH + (np.arange(n) / 128 if times is None else times),
        "EEG.Counter": np.arange(n) % (256 if "256" in rate else 128),
        "EEG.Interpolated": 0,
        **{f"EEG.{name}": row for name, row in zip(names, data, strict=True)},
        "EEG.Battery": 4,
        **dict.fromkeys(["MarkerIndex", "MarkerType", "MarkerValueInt"], ""),
        **{f"CQ.{name}": 4 for name in names},
        "MOT.Q0": spikes(n, dict.fromkeys(range(1, n, 2), 8192), ""),
        f"POW.{names[0]}.Theta": spikes(n, {0: 1.5}, ""),
    }
    title = (
        f"title:t, start timestamp:{EPOCH}, headset type:INSIGHT2, headset serial:{SERIAL}, "
        f"subject name:{PERSON}, sampling rate:{rate}, samples:{n}   , version:2.1"
    )
    return table(path, columns | extra, title)


def marker_json(path, markers, **more):
    def moment(seconds):
        return datetime.fromtimestamp(EPOCH + seconds, timezone(timedelta(hours=8))).isoformat()

    entries = [
        {
            "index": n,
            "label": label,
            "value": n,
            "startDatetime": moment(a),
            "endDatetime": moment(b),
        }
        for n, (a, b, label) in enumerate(markers, 1)
    ]
    path.write_text(json.dumps({"Markers": entries, "user": PERSON, **more}))


def edf(path, signals, sfreq=128, *, unit="uV", annotations=None, rates=None):
    bdf = path.suffix == ".bdf"
    signal, file = (edfio.BdfSignal, edfio.Bdf) if bdf else (edfio.EdfSignal, edfio.Edf)
    limits = {"physical_range": (-32768, 32767), "digital_range": (-32768, 32767)}
    file(
        [
            signal(np.asarray(row, float), (rates or {}).get(name, sfreq), label=name, physical_dimension=unit, **limits)
            for name, row in signals.items()
        ],
        patient=edfio.Patient(name=PERSON, birthdate=datetime(1951, 5, 13).date()),
        recording=edfio.Recording(equipment_code=SERIAL),
        annotations=annotations and [edfio.EdfAnnotation(*one) for one in annotations],
    ).write(path)  # fmt: skip
    return path


def emotiv_edf(path, data, names=INSIGHT, *, times=None, **extra):
    n = data.shape[1]
    times = np.arange(n) / 128 if times is None else times
    signals = {
        "TIME_STAMP_s": times // 1,
        "TIME_STAMP_ms": times % 1 * 1000,
        "COUNTER": np.arange(n) % 128,
        "INTERPOLATED": np.zeros(n),
        **dict(zip(names, data, strict=True)),
        "BATTERY": np.full(n, 4),
        **{f"CQ_{name}": np.full(n, 4) for name in names},
    }
    return edf(path, signals | extra)


def brainvision(path, data, names, sfreq=128, *, markers=(), text=False, vectorized=False):
    """Markers are (type, description, first sample, length)."""
    values = 2 * (data if vectorized else data.T)
    if text:
        labels = [f"{name} " for name in names] if vectorized else [""] * len(values)
        rows = (" ".join(f"{value:.1f}" for value in row).replace(".", ",") for row in values)
        path.with_suffix(".eeg").write_text(
            "title\n" + "".join(f"{a}{b}\n" for a, b in zip(labels, rows, strict=True))
        )
    else:
        values.astype("<i2").tofile(path.with_suffix(".eeg"))
    header = [
        "Brain Vision Data Exchange Header File Version 1.0",
        f"[Common Infos]\nDataFile={path.stem}.eeg\nMarkerFile={path.stem}.vmrk",
        f"DataFormat={'ASCII' if text else 'BINARY'}\nDataPoints={data.shape[1]}",
        f"DataOrientation={'VECTORIZED' if vectorized else 'MULTIPLEXED'}",
        f"NumberOfChannels={len(names)}\nSamplingInterval={1e6 / sfreq}",
        "[Binary Infos]\nBinaryFormat=INT_16",
        f"[ASCII Infos]\nDecimalSymbol=,\nSkipLines=1\nSkipColumns={int(vectorized)}",
        "[Channel Infos]",
        *(f"Ch{n}={name},,0.5,µV" for n, name in enumerate(names, 1)),
        f"[Comment]\nPatient={PERSON}",
    ]
    path.write_text("\n".join(header), encoding="cp1252")
    entries = (f"Mk{n}={k},{d},{at + 1},{size},0" for n, (k, d, at, size) in enumerate(markers, 2))
    first = "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\nMk1=New Segment,,1,1,0"
    path.with_suffix(".vmrk").write_text("\n".join([first, *entries]))
    return path


def through_mne(path, data, names, *, first_samp=0):
    raw = mne.io.RawArray(
        data * 1e-6, mne.create_info(names, 128, "eeg"), first_samp, verbose="error"
    )
    raw.set_annotations(mne.Annotations([2], [0], ["7"]))
    raw.info["subject_info"] = {"last_name": PERSON}
    (raw.save if path.suffix == ".fif" else raw.export)(path, verbose="error")
    return path
