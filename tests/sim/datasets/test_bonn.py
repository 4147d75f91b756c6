import io
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedeeg.errors import InputError
from sim.datasets import bonn
from sim.datasets.bonn.chunks import parse_chunks
from sim.run import prepare, run_study
from sim.studies import load_study
from study.schema import Simulation

RNG = np.random.default_rng(0)
SIGNALS = {f"{letter}001": RNG.integers(-2000, 2000, 4097) for letter in "SFNOZ"}
HEADER = ",".join(["Unnamed", *(f"X{n}" for n in range(1, 179)), "y"])
ROWS = [
    ",".join(map(str, [f"X{chunk + 1}.V1.{y}", *signal[178 * chunk :][:178], y]))
    for y, signal in enumerate(SIGNALS.values(), 1)
    for chunk in range(23)
]
CSV = "\n".join([HEADER, *RNG.permutation(ROWS)]) + "\n"


def text(signal):
    return "".join(f"{value}\r\n" for value in signal).encode()


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


FOLDERS = {
    f"{name[0]}/{name}.{'TXT' if 'N' in name else 'txt'}": text(s) for name, s in SIGNALS.items()
}
ZIPS = {
    f"{name[0]}.zip": zipped({name: c, f"__MACOSX/{name}": b"\0"}) for name, c in FOLDERS.items()
}


def read(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content)
    recordings = bonn.recordings(Simulation(dataset="bonn", data=str(folder)))
    return [
        (r.spans[0].label, (r.raw.get_data()[0, :4094] * 1e6).round().tolist()) for r in recordings
    ]


LAYOUTS = {
    "folders": FOLDERS,
    "zips": ZIPS,
    "both": FOLDERS | ZIPS,
    "csv": {"data.csv": CSV.encode()},
    "zipped csv": {"data.csv.zip": zipped({"data.csv": CSV})},
    "blank first header": {"data.csv": CSV.removeprefix("Unnamed").encode()},
    "spreadsheet": {
        "a.CSV": ("Bonn\n\n" + CSV + ",,\n").replace(",", ";").lower().encode("utf-16")
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_recordings(tmp_path, layout):
    expected = sorted((name[0], signal[:4094].tolist()) for name, signal in SIGNALS.items())
    assert sorted(read(tmp_path, LAYOUTS[layout])) == expected


FAULTS = {
    "holds no Bonn recordings": {"notes.txt": b"hello"},
    r"Z\.zip is truncated": ZIPS | {"Z.zip": ZIPS["Z.zip"][:-99]},
    r"Z001\.txt is truncated": {"Z001.txt": text(SIGNALS["Z001"][:-1])},
    "holds 'n/a'": {"Z001.txt": b"1\nn/a\n"},
    "differs from another copy": ZIPS | {"Z001.txt": text(SIGNALS["S001"])},
    "over 50 MB": {"Z.zip": zipped({"Z001.txt": bytes(51 * 2**20)})},
    "22 of its 23 rows": {"a.csv": "\n".join([HEADER, *ROWS[1:]]).encode()},
    "line 116 is truncated": {"a.csv": CSV[:-40].encode()},
    "not a row id": {"a.csv": "\n".join(line.split(",", 1)[1] for line in CSV.split()).encode()},
    "no header": {"a.csv": b"a,b\n1,2\n"},
    "y must be 1 to 5": {"a.csv": (CSV[:-2] + "0").encode()},
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(tmp_path, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, FAULTS[message])


@given(st.integers(0, len(CSV)), st.integers(0, 2000), st.text(',;"X.\n\t-9e ', max_size=5))
def test_a_mangled_csv_gives_whole_recordings_or_a_clear_error(at, cut, junk):
    try:
        found = parse_chunks(CSV[:at] + junk + CSV[at + cut :], name="a.csv")
    except InputError as error:
        assert "a.csv" in str(error)
    else:
        assert [len(samples) for _, samples in found.values()] == [4094] * 5


def test_the_real_zips_and_the_real_csv_hold_the_same_labelled_windows(real_data):
    def recordings(folder):
        simulation = {"dataset": "bonn", "data": str(real_data / folder)}
        study = load_study(None, {"model": {"name": "secnn-lstm"}, "simulation": simulation})
        windows = prepare(study)[0].windows
        assert windows.signals.shape == (11_500, 1, 178)
        assert len(set(windows.subjects)) == 500
        signals = map(bytes, windows.signals.reshape(500, -1))
        return sorted(zip(windows.labels[::23], signals, strict=True))

    assert recordings("bonn") == recordings("bonn-uci")


def test_a_model_from_the_real_zips_is_not_tested_on_the_same_recordings_in_the_csv(
    real_data, tmp_path
):
    def study(folder, **model):
        simulation = {"dataset": "bonn", "data": str(real_data / folder), "protocol": "holdout"}
        simulation |= {"arms": ["federated"]}
        return load_study(None, {"classes": ["Z", "S"], "model": model, "simulation": simulation})

    results = run_study(study("bonn"), tmp_path / "first", jobs=1)
    assert results["arms"]["federated"]["balanced_accuracy"] > 0.95  # amplitude alone tells these
    with pytest.raises(InputError, match="would leak"):
        run_study(study("bonn-uci", start_from=str(tmp_path / "first/model.safetensors")), tmp_path)
