"""Feeds mangled files to our own parsers: python tests/fuzz.py [PARSER…] [--minutes 10]

Each file must end, within seconds, in a result or in an InputError. Those that do not are kept.
"""

import argparse
import json
import random
import re
import shutil
import signal
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

import numpy as np

import clinical
import recordings as files
from client.dataset.inspection.inspect import inspect_path
from client.eeg.formats.source import collected_warnings
from clinical import NAMES, SIGNAL, bent_edf, stamps
from fedeeg.errors import InputError

DATA, INSIGHT = files.eeg(5, 384), files.INSIGHT
INDEXED = {"MarkerIndex": files.spikes(384, {99: 1}), "MarkerValueInt": files.spikes(384, {99: 7})}
JUNK = [
    *(b"0 -1 1 9 99999999 1e999 1e-99 nan inf 0,5 1.000 + - . Fp1 Fp1-F7 TRIG uV # @@".split()),
    *(bytes([one]) for one in b'\0\x14\x15\xff\n\r\t ,;"\'[]{}=:\\/'),
    b"", b"9" * 5000, b"\xef\xbb\xbf", "²٣".encode(), b"null", b"[" * 2000,
]  # fmt: skip
SLOWEST = 20  # seconds of processor time


def edf(folder):
    lists = [
        stamps([0, 1, 2, 3, 6, 7, 8, 9], r1=b"+1.5\x152\x14rest\x14+7.0\x14REC START A\x14")
    ] * 2
    signals = [*zip(NAMES, SIGNAL, strict=True), ("TRIG", files.spikes(2048, {99: 1}))]
    pairs = zip(["Fp1-F7", "F7-T3", "T3-T5", "Fz-Cz"], SIGNAL, strict=True)
    yield [bent_edf(folder() / "a.edf", signals, lists=lists, kind="EDF+D", patient="1 F X Ana")]
    yield [bent_edf(folder() / "a.edf", pairs, lists=[stamps()], kind="EDF+C")]
    yield [files.emotiv_edf(folder() / "a.bdf", DATA, **INDEXED)]


def brainvision(folder):
    markers = [("Comment", "a, b", 99, 9), ("Bad Interval", "", 9, 9), ("New Segment", "", 200, 1)]
    for text, vectorized in ((False, False), (False, True), (True, False), (True, True)):
        options = {"markers": markers, "text": text, "vectorized": vectorized}
        yield files.brainvision(folder() / "a.vhdr", DATA, INSIGHT, **options).parent.iterdir()


def text(folder):
    columns = dict(zip(INSIGHT, DATA, strict=True)) | {"marker": INDEXED["MarkerValueInt"]}
    yield [files.emotiv_pro(folder() / "a.csv", DATA, **INDEXED)]
    yield [files.table(folder() / "a.csv", {"Time (s)": np.arange(384) / 128, **columns})]
    yield [
        files.table(
            folder() / "a.txt", columns, f"sampling:128, labels:{' '.join(columns)}, chan:6"
        )
    ]


def companions(folder):
    path = files.emotiv_pro(folder() / "a.csv", DATA, **INDEXED)
    files.marker_json(path.with_suffix(".json"), [(1, 2, "rest")], mappings={"LA": "Cz"})
    listed = path.with_name("a_intervalMarker.csv")
    listed.write_text(
        f"latency,duration,type,marker_value,timestamp,marker_id\n1,1,rest,7,{files.EPOCH + 1},1\n"
    )
    yield [path.with_suffix(".json"), listed]
    at = bent_edf(folder() / "sub-1_eeg.edf").parent
    (at / "sub-1_events.tsv").write_text("onset\tduration\ttrial_type\tvalue\n1.5\t2\trest\t1\n")
    (at / "sub-1_channels.tsv").write_text("name\ttype\tstatus\nO1\tEEG\tbad\nFz\tEOG\tgood\n")
    yield at.glob("*.tsv")


def sheets(folder):
    for rows in (
        'Title\nfile;subject;class;start (s);end\n12;007;rest;0;2,5\n"12.edf";007;task;0:00:03;7\n',
        "Patient ID,Diagnosis,Age,Sex\n12,Control,31,f\n13,Epilepsy,4.5 y,m\n",
    ):
        at = bent_edf(folder() / "12.edf").parent
        (at / "sheet.csv").write_text(rows)
        (at / "site.toml").write_text(
            'sheet = "sheet.csv"\n[markers]\n1 = "a"\n[[recordings]]\nfile = "*"\nunit = "uV"\n'
        )
        yield [at / "sheet.csv"] * 3 + [at / "site.toml"]


def libraries(folder):
    """The formats that MNE and NumPy parse for us."""
    for write, name in (
        (clinical.nihon_kohden, "a.EEG"), (clinical.persyst, "a.lay"), (clinical.nicolet, "a.data"),
        (clinical.gdf, "a.gdf"), (clinical.neuroscan, "a.cnt"),
    ):  # fmt: skip
        yield write(folder() / name).parent.iterdir()
    np.save((at := folder()) / "a.npy", SIGNAL)
    (at / "site.toml").write_text(
        '[[recordings]]\nfile = "*"\nsfreq = 128\nchannels = { 4 = "Cz" }'
    )
    yield [at / "a.npy"]


PARSERS = {
    seeds.__name__: seeds for seeds in (edf, brainvision, text, companions, sheets, libraries)
}


def mangled(content, rng):
    """Most changes replace a word or a number, since that leaves the rest of a file readable."""
    for _ in range(rng.choice([1, 1, 2, 4])):
        words = list(re.finditer(rb"[-+.\w]+", content[: rng.choice([700, 2500, None])]))
        start = rng.randrange(len(content) + 1)
        stop = start + rng.choice([0, 1, 1, 40, len(content)])
        if words and rng.random() < 0.7:
            start, stop = rng.choice(words).span()
        other = rng.choice(words)[0] if words else b""
        junk = rng.choice([*JUNK, *[other, rng.randbytes(1)] * 8])
        if rng.random() < 0.6:  # in place, for fields of a fixed width
            junk = junk[:8].ljust(min(stop - start, 8))
            stop = start + len(junk)
        content = content[:start] + junk + content[stop:]
    return content


class TooSlow(BaseException):
    """No Exception, which a reader would report as damage."""


def outcome(folder):
    try:
        with collected_warnings():
            findings = inspect_path(folder)
        json.dumps(findings, allow_nan=False)
    except InputError:
        return "refused"
    return "read" if findings["recordings"] and not findings["problems"] else "refused"


def fuzz(parser, root, seconds, rng):
    seeds = [sorted(own) for own in PARSERS[parser](lambda: Path(tempfile.mkdtemp(dir=root)))]
    counts, end = Counter(), time.process_time() + seconds
    while time.process_time() < end:
        victim = rng.choice(rng.choice(seeds))
        whole = victim.read_bytes()
        victim.write_bytes(mangled(whole, rng))
        signal.setitimer(signal.ITIMER_PROF, SLOWEST)
        try:
            counts[outcome(victim.parent)] += 1
        except (Exception, TooSlow) as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            fault = f"{type(error).__name__} in {Path(last.filename).name}:{last.lineno}"
            counts[fault] += 1
            if counts[fault] == 1:
                kept = shutil.copytree(victim.parent, tempfile.mkdtemp(), dirs_exist_ok=True)
                print(f"{parser}: {fault}. The files are in {kept}.", flush=True)
        signal.setitimer(signal.ITIMER_PROF, 0)
        victim.write_bytes(whole)
    return counts


def main():
    def too_slow(*_):
        raise TooSlow

    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("parsers", nargs="*", default=list(PARSERS))
    arguments.add_argument("--minutes", type=float, default=10, help="of processor time, for each")
    arguments.add_argument("--seed", type=int, default=0)
    options, faults = arguments.parse_args(), 0
    signal.signal(signal.SIGPROF, too_slow)
    for parser in options.parsers:
        with tempfile.TemporaryDirectory() as root:
            counts = fuzz(parser, root, 60 * options.minutes, random.Random(options.seed))
        print(json.dumps({"parser": parser, **counts}), flush=True)
        faults += counts.total() - counts["read"] - counts["refused"]
    raise SystemExit(bool(faults))


if __name__ == "__main__":
    main()
