"""Real device files, through the command line."""

import json

import mne
import numpy as np
import pytest
from typer.testing import CliRunner

from client.cli import app
from recordings import breaks, read, scalp


def inspect(path):
    result = CliRunner().invoke(app, ["inspect", str(path), "--json"])
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_every_emotiv_sample_reads_as_expected(real_data):
    folder = real_data / "emotiv"
    expected, found = json.loads((folder / "expected.json").read_text()), inspect(folder)
    recordings = {recording["file"]: recording for recording in found["recordings"]}
    assert (recordings.keys(), found["problems"], found["skipped"]) == (expected.keys(), [], [])
    for file, right in expected.items():
        ours, data = recordings[file], read(folder / file)[0].get_data("eeg") * 1e6
        assert all(ours[key] == right[key] for key in ("sfreq", "n_samples", "channels"))
        assert data[0, 0] == pytest.approx(right["first_value_uv"], abs=0.01)
        assert ours["std_uv"] == pytest.approx(data.std(axis=1))
        assert [(128 * e["onset"], 128 * e["duration"], e["label"]) for e in ours["events"]] == [
            (e["sample"], e.get("length", 0), e["label"]) for e in right["events"]
        ]
        assert ours["gaps"] == [1500 / 128] * (file == "insight_gap.csv")
    assert [list(s.values()) for s in recordings["insight_gap.csv"]["bad_stretches"]] == [
        [600 / 128, 200 / 128, "interpolated by the headset", None],
        [2000 / 128, 560 / 128, "out of contact", "T7"],
    ]


def test_every_brainvision_sample_agrees_with_mne_where_mne_reads_it(real_data):
    folder = real_data / "brainvision"
    twins = {"P07 rest": "test", "bv_export_bv_txt_txt_vector": "bv_export_bv_txt_bin_multi_16bit"}
    headers = sorted(folder.rglob("*.vhdr"))
    found = inspect(folder)
    assert (len(found["recordings"]), found["problems"], found["skipped"]) == (len(headers), [], [])
    for header in headers:
        ours, twin = read(header)[0], folder / f"{twins.get(header.stem, header.stem)}.vhdr"
        theirs = mne.io.read_raw_brainvision(twin, verbose="error")
        picks = [[name.upper() for name in theirs.ch_names].index(n.upper()) for n in scalp(ours)]
        assert len(picks) >= 24
        assert not any("EOG" in name for name in scalp(ours))
        tolerance = 0.4e-6 if "vector" in header.name else 1e-12  # its twin has 16 bits
        np.testing.assert_allclose(ours.get_data("eeg"), theirs.get_data(picks), atol=tolerance)
        assert stimuli(ours) == stimuli(theirs)
    assert breaks(read(folder / "bv_segexport_bin.vhdr")[0]) == list(range(256, 3072, 256))


def stimuli(raw):
    found = zip(raw.annotations.onset * raw.info["sfreq"], raw.annotations.description, strict=True)
    return [(round(sample), label) for sample, label in found if label.startswith("Stimulus")]


def test_epoc_relax_has_one_dead_channel_and_no_duplicates(real_data):
    recordings = inspect(real_data / "epoc-relax")["recordings"]
    assert len(recordings) == 12
    for recording in recordings:
        assert recording["warnings"][-1] == "P8 is dead: flat for most of the time."
        assert all("calibration for P8." in text for text in recording["warnings"][:-1])
