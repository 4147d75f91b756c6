"""Writers of made-up recordings as hospitals' systems save them, byte by byte."""

import struct

import h5py
import numpy as np

from recordings import PERSON

NAMES = ["Fp1", "Fz", "O1", "O2"]
N = 1024
SIGNAL = np.random.default_rng(0).normal(0, 20, (len(NAMES), N)).round()


def bent_edf(
    path,
    signals=None,
    *,
    lists=(),
    kind="",
    seconds=1,
    n_records=8,
    units=None,
    limits=None,
    **header,
):
    """`signals` are pairs of a name and its integers, which are µV unless `limits` differ.

    Each of `lists` is an annotation signal, as the bytes of each record.
    """
    signals = list(zip(NAMES, SIGNAL, strict=True) if signals is None else signals)
    rows = [np.asarray(row).astype("<i2").reshape(n_records, -1) for _, row in signals]
    rows += [
        np.array([np.frombuffer(one.ljust(160, b"\0"), "<i2") for one in own]) for own in lists
    ]
    names = [name for name, _ in signals] + ["EDF Annotations"] * len(lists)
    ranges = [(limits or {}).get(name, (-32768, 32767, -32768, 32767)) for name in names]
    fixed = {
        "version": ("0", 8), "patient": ("X X X X", 80), "recording": ("Startdate X X X X", 80),
        "date": ("01.01.20", 8), "time": ("10.00.00", 8), "size": (256 * (len(names) + 1), 8),
        "kind": (kind, 44), "count": (n_records, 8), "seconds": (seconds, 8), "n": (len(names), 4),
    }  # fmt: skip
    blank = [""] * len(names)
    columns = [
        (names, 16), (blank, 80), ([(units or {}).get(name, "uV") for name in names], 8),
        *((column, 8) for column in zip(*ranges, strict=True)),
        (blank, 80), ([row.shape[1] for row in rows], 8), (blank, 32),
    ]  # fmt: skip
    fields = [(header.get(key, value), width) for key, (value, width) in fixed.items()]
    fields += [(value, width) for values, width in columns for value in values]
    head = b"".join(str(value).encode("latin-1").ljust(width) for value, width in fields)
    path.write_bytes(head.ljust(int(header.get("size", 0))) + np.hstack(rows).tobytes())
    return path


def stamps(starts=range(8), **notes):
    """An annotation signal that keeps the records' times. `r2=b"…"` adds to the third record."""
    return [b"+%g\x14\x14\0" % start + notes.get(f"r{n}", b"") for n, start in enumerate(starts)]


def mat73(path, variables):
    """MATLAB keeps its arrays in HDF5 with their axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:

        def put(name, value):
            if isinstance(value, list):
                cells = [put(f"#refs#/{name}{n}", one).ref for n, one in enumerate(value)]
                array, kind = np.array([cells], h5py.ref_dtype).T, "cell"
            elif isinstance(value, str):
                array, kind = np.array([list(map(ord, value))], "u2").T, "char"
            else:
                array, kind = np.atleast_2d(value).astype(float).T, "double"
            made = file.create_dataset(name, data=array)
            made.attrs["MATLAB_class"] = np.bytes_(kind)
            return made

        for name, value in variables.items():
            put(name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    return path


def _placed(size, parts):
    content = bytearray(size)
    for at, part in parts.items():
        content[at : at + len(part)] = part
    return bytes(content)


def nihon_kohden(path):
    """Two blocks of 4 s, with a marker at 2 s."""
    version, blocks = b"EEG-1100A V01.00", []
    for part in np.hsplit(SIGNAL, 2):
        places = {0x27 + 10 * n: bytes([code]) for n, code in enumerate((0, 16, 8, 9))}
        head = _placed(0x27 + 40, {0x1A: struct.pack("<HI", 128, 40), 0x26: b"\4", **places})
        steps = np.vstack([part * 65535 / 6399.902, np.zeros(N // 2)]).round() + 0x8000
        blocks.append(head + steps.T.astype("<u2").tobytes())
    parts = {
        0: version, 0x81: version, 0x91: struct.pack("<BI", 1, 0x400), 0x17FE: b"\1",
        0x411: struct.pack("<BI", 2, 0x1800), 0x426: struct.pack("<I", 0x1800 + len(blocks[0])),
    }  # fmt: skip
    path.write_bytes(_placed(0x1800, parts) + b"".join(blocks))
    path.with_suffix(".21E").write_text("[ELECTRODE]\n0=Fp1\n16=FZ\n")
    log = {0: version, 0x91: struct.pack("<BI", 1, 0x400), 0x401: version, 0x412: b"\1"}
    event = f"7 {PERSON}".encode().ljust(20, b"\0") + b"000002"
    path.with_suffix(".LOG").write_bytes(_placed(0x500, log | {0x414: event}))
    patient = {0: version, 0x40: b"20200101100000", 0x62E: PERSON.encode()}
    path.with_suffix(".PNT").write_bytes(_placed(0x700, patient))
    return path


def persyst(path):
    (2 * SIGNAL.T).astype("<i2").tofile(path.with_suffix(".dat"))
    lines = [
        f"[FileInfo]\nFile={path.stem}.dat\nFileType=Interleaved\nSamplingRate=128\nHeaderLength=0",
        "Calibration=0.5\nWaveformCount=4\nDataType=0\n[ChannelMap]",
        *(f"{name}-Ref={n}" for n, name in enumerate(NAMES, 1)),
        f"[Patient]\nLast={PERSON}\nSex=f\nHand=\nBirthDate=13/13/51\nTestDate=01/01/2020\nTestTime=10:00:00",
        f"[SampleTimes]\n0=36000\n256=36002\n512=36100\n[Comments]\n2.0,0.0,0,65543,7 {PERSON}\n",
    ]
    path.write_text("\n".join(lines))
    return path


def nicolet(path):
    (2 * SIGNAL.T).astype("<i2").tofile(path)
    path.with_suffix(".head").write_text(
        f"start_ts=2020-01-01 10:00:00.000\nnum_samples={N}\nsample_freq=128\nconversion_factor=0.5\n"
        f"num_channels=4\nelec_names=[{','.join(NAMES)}]\npat_id=1\n"
    )
    return path


def gdf(path):
    head = b"GDF 1.25" + f"P1 {PERSON}".encode().ljust(160) + b"2020010110000000"
    head += struct.pack("<q44xqIII", 256 * 5, 8, 1, 1, 4)
    head += b"".join(name.encode().ljust(16) for name in NAMES) + bytes(320) + b"uV      " * 4
    head += struct.pack("<8d8q", *np.repeat([-9000, 9000, -9000, 9000], 4).tolist())
    head += bytes(320) + struct.pack("<8i", *[128] * 4, *[3] * 4) + bytes(128)
    records = SIGNAL.reshape(4, 8, 128).swapaxes(0, 1).astype("<i2").tobytes()
    path.write_bytes(head + records + struct.pack("<BHxIIH", 1, 128, 1, 257, 7))
    return path


def neuroscan(path):
    start = 900 + 75 * 4
    parts = {
        0: b"Version 3.0", 121: PERSON.encode(), 225: b"01/01/20\0\00010:00:00", 370: struct.pack("<H", 4),
        376: struct.pack("<H", 128), 864: struct.pack("<i", N), 886: struct.pack("<i", start + 8 * N),
    }  # fmt: skip
    for n, name in enumerate(NAMES):
        at = 900 + 75 * n
        parts |= {at: name.encode(), at + 19: struct.pack("<2f", np.cos(n), np.sin(n))}
        parts |= {at + 59: struct.pack("<f", 102.4), at + 71: struct.pack("<f", 1)}
    events = struct.pack("<BiiHBci", 1, 8, 0, 7, 0, b"\0", start + 8 * 257)
    path.write_bytes(_placed(start, parts) + (2 * SIGNAL.T).astype("<i2").tobytes() + events)
    return path
