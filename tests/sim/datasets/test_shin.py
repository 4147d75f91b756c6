"""The Shin loader, on noise written in the layout that public loaders describe."""

import json
import shutil
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat
from typer.testing import CliRunner

from fedeeg.errors import InputError
from sim.cli import app
from sim.datasets import shin
from sim.datasets.shin import files as shin_files
from study.schema import Simulation

NAMES = [*shin.CHANNELS, "HEOG", "VEOG"]
SPELT = {"Fp1": "FP1", "Fp2": "FP2", "AFF5h": "AFF5", "AFF6h": "AFF6"}
LEAD, PERIOD = 30, 64


def markers(n_blocks, n_sessions=1):
    """Times in seconds, codes, and the duration."""
    length = LEAD + PERIOD * n_blocks - 20
    onsets = [s * length + LEAD + PERIOD * b for s in range(n_sessions) for b in range(n_blocks)]
    times = np.add.outer(onsets, 2.0 * np.arange(21)).ravel()
    return times, np.tile([48, *[16, 32] * 10], len(onsets)), length * n_sessions


def signal(times, duration, sfreq, seed=0):
    """In µV. O1 alone has a rhythm, and only while a block lasts."""
    second = np.random.default_rng(seed).integers(-5, 6, (sfreq, 30), dtype=np.int16)
    x, wave = (
        np.tile(second, (duration, 1)),
        50 * np.sin(20 * np.pi * np.arange(42 * sfreq) / sfreq),
    )
    for onset in (times[::21] * sfreq).astype(int):
        x[onset : onset + len(wave), NAMES.index("O1")] += wave.astype(np.int16)
    return x


def write_mat(folder, n_blocks=3, seed=0, **changes):
    times, codes, duration = markers(n_blocks, 3)
    fields = {"x": signal(times, duration, 200, seed), "fs": 200.0, "clab": np.array(NAMES, object)}
    fields |= {"time": times * 1000, "desc": codes}
    fields |= {key: change(fields[key]) for key, change in changes.items()}
    marks = {"time": fields.pop("time"), "event": {"desc": fields.pop("desc")[:, None]}}
    folder.mkdir(parents=True)
    savemat(folder / "cnt_dsr.mat", {"cnt_dsr": fields})
    savemat(folder / "mrk_dsr.mat", {"mrk_dsr": marks | {"className": np.array(["a"], object)}})
    return folder


def write_brainvision(folder, n_blocks=3):
    times, codes, duration = markers(n_blocks)
    channels = [f"Ch{n}={SPELT.get(name, name)},,0.1,µV" for n, name in enumerate(NAMES, 1)]
    marks = [
        f"Mk{n}=Stimulus,S{code:3},{round(time * 1000) + 1},1,0"
        for n, (time, code) in enumerate(zip(times, codes, strict=True), 3)
    ]
    folder.mkdir(parents=True)
    for name in ("gonogo1", "gonogo2", "gonogo3"):
        (signal(times, duration, 1000) * 10).tofile(folder / f"{name}.eeg")
        header = [
            "Brain Vision Data Exchange Header File Version 1.0",
            f"[Common Infos]\nDataFile={name}.eeg\nMarkerFile={name}.vmrk\nDataFormat=BINARY",
            "DataOrientation=MULTIPLEXED\nNumberOfChannels=30\nSamplingInterval=1000",
            "[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]",
        ]
        (folder / f"{name}.vhdr").write_text("\n".join(header + channels), "utf-8")
        others = ["[Marker Infos]", "Mk1=New Segment,,1,1,0", "Mk2=Response,R 16,40000,1,0"]
        (folder / f"{name}.vmrk").write_text("\n".join(others + marks))
    return folder


def pack(target, folder, prefix=""):
    target.parent.mkdir(exist_ok=True)
    with zipfile.ZipFile(target, "w") as archive:
        for path in folder.iterdir():
            archive.write(path, prefix + path.name)
            archive.writestr(f"__MACOSX/{prefix}{path.name}", "litter")
    return target


def read(data):
    return list(shin.recordings(Simulation(dataset="shin-dsr", data=str(data))))


def require_planted(recording):
    for span in recording.spans:
        o1, o2 = recording.raw.get_data(
            ["O1", "O2"], tmin=span.onset, tmax=span.onset + span.duration, units="uV"
        )
        assert span.duration == 20
        assert o1.std() == pytest.approx(35 if span.label == "task" else 3.2, rel=0.1)
        assert o2.std() == pytest.approx(3.2, rel=0.1)


@pytest.fixture(scope="module")
def mat(tmp_path_factory):
    return write_mat(tmp_path_factory.mktemp("mat") / "VP001-EEG")


@pytest.fixture(scope="module")
def brainvision(tmp_path_factory):
    return write_brainvision(tmp_path_factory.mktemp("brainvision") / "VP002")


def test_the_mat_form_gives_rest_before_each_block_and_the_task_after(tmp_path):
    write_mat(tmp_path / "VP007-EEG", 6, x=lambda x: x[:, ::-1], clab=lambda clab: clab[::-1])
    [recording] = read(tmp_path)
    assert (recording.subject, recording.raw.ch_names) == ("VP007", shin.CHANNELS)
    assert [span.label for span in recording.spans] == ["rest", "task"] * 18
    assert [span.onset for span in recording.spans[:3]] == [10, 30, 74]
    require_planted(recording)


def test_the_brainvision_form_reads_from_a_zip_with_standard_names(brainvision, tmp_path):
    sessions = read(pack(tmp_path / "VP002.zip", brainvision))
    assert [one.name for one in sessions] == [f"VP002/gonogo{n}.vhdr" for n in (1, 2, 3)]
    assert sessions[2].raw.ch_names == shin.CHANNELS
    assert [span.onset for span in sessions[2].spans] == [10, 30, 74, 94, 138, 158]
    require_planted(sessions[2])


def test_folders_zips_and_zips_within_a_zip_read_alike(mat, tmp_path):
    inner = pack(tmp_path / "inner" / "VP001-EEG.zip", mat)
    nested = pack(tmp_path / "nested" / "EEG_01-26_MATLAB.zip", inner.parent, "EEG/")
    whole = pack(tmp_path / "whole" / "EEG_01-26_MATLAB.zip", mat, "VP001-EEG\\")
    [plain] = read(mat)
    for data in (inner.parent, nested, whole.parent):
        [found] = read(data)
        assert (found.name, found.spans) == (plain.name, plain.spans)
        assert np.array_equal(found.raw.get_data(), plain.raw.get_data())


def test_of_several_copies_the_unpacked_mat_form_is_read_and_equals_are_refused(tmp_path):
    for name in ("VP001-EEG/CNT_DSR.MAT", "VP001-NIRS/cnt_dsr.mat", "VP001/gonogo1.vhdr"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).touch()
    pack(tmp_path / "VP001-EEG.zip", tmp_path / "VP001-EEG")
    assert shin_files.find_copies(tmp_path) == {"VP001": shin_files.Copy(tmp_path / "VP001-EEG")}
    shutil.copytree(tmp_path / "VP001-EEG", tmp_path / "VP001-EEG (1)")
    with pytest.raises(InputError, match="are both VP001"):
        read(tmp_path)
    (tmp_path / "VP001-EEG (1)").rename(tmp_path / "anna")
    with pytest.raises(InputError, match="anna does not say whose it is"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fs": lambda fs: 250.0}, "cnt_dsr.mat .* fs is 250.0, not 200 Hz"),
        ({"fs": lambda fs: "fast"}, "cnt_dsr.fs has the wrong type"),
        ({"x": lambda x: x[:99].T}, r"shape \(30, 99\), not samples × the 30 channels"),
        ({"x": lambda x: x[:99] * 1e-6}, "is not EEG in µV"),
        ({"x": lambda x: x[:99] * np.nan}, "not numbers"),
        ({"x": lambda x: x[:20_000]}, "block 2 goes on after the signal has ended"),
        ({"clab": lambda c: np.array(["Fz", *c[1:]], object)}, "repeats the channels Fp1"),
        ({"time": lambda t: t / 1000}, "mrk_dsr.mat .* a trial every 0.002 s"),
        ({"time": lambda t: t - 15_000}, "only 15 s of rest precede block 1"),
        ({"time": lambda t: t - 10_000 * (t > 90_000)}, "only 12 s of rest precede block 2"),
        ({"time": lambda t: t[::-1]}, "not in order of time"),
        ({"time": lambda t: t[1:]}, "188 times for 189 codes"),
        ({"desc": lambda d: d // 16}, r"0 block onsets \(code 48\), not 18 or 9"),
        ({"desc": lambda d: np.r_[d[:-1], 1]}, "block 9 has 19 trials"),
        ({"desc": lambda d: np.roll(d, 1)}, "trials come before the first block"),
    ],
)
def test_each_fact_of_the_mat_form_is_checked(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        read(write_mat(tmp_path / "VP001-EEG", **changes))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("gonogo1.vhdr", "Interval=1000", "Interval=2000", "500 Hz, not 1000"),
        ("gonogo1.vhdr", "=POz", "=Oz", "the channels POz"),
        ("gonogo1.vmrk", "S 48", "S 49", "0 block onsets"),
    ],
)
def test_each_fact_of_the_brainvision_form_is_checked(
    brainvision, tmp_path, name, old, new, message
):
    path = shutil.copytree(brainvision, tmp_path / "VP002") / name
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(InputError, match=message):
        read(tmp_path)


def test_what_is_missing_damaged_or_too_large_is_named(mat, tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"holds no cnt_dsr\.mat .* Download"):
        read(tmp_path)
    with pytest.raises(InputError, match="cannot download"):
        shin.recordings(Simulation(dataset="shin-dsr"))
    folder, packed = shutil.copytree(mat, tmp_path / "VP001-EEG"), tmp_path / "z" / "VP001-EEG.zip"
    savemat(folder / "mrk_dsr.mat", {"mrk": {"time": 1}})
    with pytest.raises(InputError, match=r"lacks mrk_dsr\.time"):
        read(folder)
    (folder / "cnt_dsr.mat").write_bytes((mat / "cnt_dsr.mat").read_bytes()[:5000])
    with pytest.raises(InputError, match=r"VP001-EEG\.zip.cnt_dsr\.mat is truncated or damaged"):
        read(pack(packed, folder))
    packed.write_bytes(packed.read_bytes()[:-30])
    with pytest.raises(InputError, match=r"VP001-EEG\.zip is truncated"):
        read(packed)
    (folder / "mrk_dsr.mat").unlink()
    with pytest.raises(InputError, match=r"VP001-EEG lacks mrk_dsr\.mat"):
        read(folder)
    monkeypatch.setattr(shin_files, "_MAX_GB", 1e-6)
    for data in (folder, pack(packed, folder)):
        with pytest.raises(InputError, match="so it is not Shin data"):
            read(data)


@settings(max_examples=25)
@given(st.lists(st.floats(15, 40), min_size=6, max_size=6), st.floats(1.6, 2.9))
def test_rest_never_touches_a_trial_whatever_the_timing(pauses, pace):
    onsets = 10 + np.cumsum(np.add(pauses, 21 * pace)) - 21 * pace
    times = np.add.outer(onsets, pace * np.arange(21)).ravel()
    spans = shin._spans(times, markers(6)[1], 1000, "file", 1, 20)
    for rest, task, onset in zip(spans[::2], spans[1::2], onsets, strict=True):
        assert task.onset == onset == pytest.approx(rest.onset + rest.duration)
        assert 14 < rest.duration <= 20
        assert all(times[times < onset] + pace <= rest.onset + 1e-6)


def test_a_study_runs_on_both_forms_together(mat, brainvision, tmp_path):
    shutil.copytree(mat, tmp_path / "data" / mat.name)
    shutil.copytree(brainvision, tmp_path / "data" / brainvision.name)
    flags = "run --dataset shin-dsr --protocol loso --sites 1 --rounds 1 --arms pooled --jobs 1"
    places = ["--data", str(tmp_path / "data"), "--out", str(tmp_path / "out")]
    result = CliRunner().invoke(app, [*flags.split(), *places])
    assert result.exit_code == 0, result.output
    scores = json.loads((tmp_path / "out" / "results.json").read_text())["arms"]["pooled"]
    windows = {subject: own["windows"] for subject, own in scores["subjects"].items()}
    assert windows == {"VP001": 9 * 2 * 19, "VP002": 9 * 2 * 19}
    assert scores["balanced_accuracy"] > 0.95
