import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest

from fedeeg.errors import InputError
from recordings import edf
from sim.datasets import eegmmidb
from sim.run import prepare, run_study
from sim.studies import load_study

CHANNELS = ["C3", "Cz", "C4"]
TRIALS = [(0, 4.2, "T0"), (4.2, 4.1, "T1"), (8.3, 4.2, "T0"), (12.5, 4.1, "T2")]


def write_run(folder, subject, run, *, sfreq=160, trials=TRIALS):
    """As published, but of three channels. C3 holds the run's number, and Cz the marker's."""
    path = folder / f"S{subject:03}" / f"S{subject:03}R{run:02}.edf"
    path.parent.mkdir(parents=True, exist_ok=True)
    marks = trials if run > 2 else [(0, 16.2, "T0")]
    data = np.random.default_rng([subject, run]).normal(0, 5, (3, 17 * sfreq))
    data[0] += 100 * run
    for onset, duration, label in marks:
        data[1, round(onset * sfreq) : round((onset + duration) * sfreq)] += 100 * int(label[1])
    path.with_suffix(".edf.event").write_bytes(b"\0")
    return edf(
        path, dict(zip(["C3..", "Cz..", "C4.."], data, strict=True)), sfreq, annotations=marks
    )


def write(folder, subjects=(1, 2), runs=(2, 4, 6)):
    for subject in subjects:
        for run in runs:
            write_run(folder, subject, run)
    return folder


def study_of(data=None, classes=None, signal=None, **simulation):
    simulation = {"dataset": "eegmmidb", "sites": 1, **simulation} | (
        {"data": str(data)} if data else {}
    )
    tables = {"simulation": simulation, "signal": {"channels": CHANNELS, **(signal or {})}}
    return load_study(None, tables | ({"classes": classes} if classes else {}))


def test_a_marker_means_what_its_run_says(tmp_path):
    plain = {"band": "none", "reference": "none"}
    study = study_of(write(tmp_path, [1], range(1, 15)), list(eegmmidb.CLASSES), plain)
    windows = prepare(study)[0].windows
    runs, markers = (windows.signals[:, :2].mean(axis=2) / 100).round().astype(int).T
    found = {
        name: (set(runs[windows.labels == label]), set(markers[windows.labels == label]))
        for label, name in enumerate(study.classes)
    }
    assert found == {
        "eyes-open": ({1}, {0}),
        "eyes-closed": ({2}, {0}),
        "imagined-left-fist": ({4, 8, 12}, {1}),
        "imagined-right-fist": ({4, 8, 12}, {2}),
        "imagined-both-fists": ({6, 10, 14}, {1}),
        "imagined-both-feet": ({6, 10, 14}, {2}),
        "moved-left-fist": ({3, 7, 11}, {1}),
        "moved-right-fist": ({3, 7, 11}, {2}),
        "moved-both-fists": ({5, 9, 13}, {1}),
        "moved-both-feet": ({5, 9, 13}, {2}),
        "rest": (set(range(3, 15)), {0}),
    }


@pytest.mark.parametrize(
    "layout",
    ["", "files", "physionet.org/files/eegmmidb/1.0.0", "MNE-eegbci-data/files/eegmmidb/1.0.0"],
)
def test_finds_the_publishers_layouts_but_no_run_twice(tmp_path, layout):
    folder = write(tmp_path / layout)
    (folder / "S002/S002R04.edf").rename(folder / "s002r04.EDF")
    (folder / "S002/._S002R06.edf").write_bytes(b"litter")
    assert list(eegmmidb.find(str(tmp_path))) == [
        (s, r) for s in ("S001", "S002") for r in (2, 4, 6)
    ]
    write_run(tmp_path / "copy", 1, 4)
    with pytest.raises(InputError, match="are the same recording"):
        study_of(tmp_path)


@pytest.mark.parametrize(
    ("runs", "classes"),
    [
        ((1, 2, 3, 4, 6), eegmmidb.FIVE_CLASSES),
        ((6, 10), ["imagined-both-fists", "imagined-both-feet"]),
        ((1, 2), ["eyes-open", "eyes-closed"]),
        ((3,), ["moved-left-fist", "moved-right-fist"]),
    ],
)
def test_the_default_classes_follow_the_files(tmp_path, runs, classes):
    assert study_of(write(tmp_path, [1], runs)).classes == classes


def test_odd_subjects_take_part_and_the_report_says_how(tmp_path):
    data = write(tmp_path / "data", (1, 2, 3))
    (data / "S002/S002R06.edf").unlink()
    write_run(data, 3, 6, trials=[*TRIALS, (16.6, 0.4, "T1")])
    write_run(data, 4, 1)
    for run in (2, 4, 6):
        write_run(
            data,
            88,
            run,
            sfreq=128,
            trials=[(0, 1.375, "T0"), (1.375, 5.125, "T1"), (8, 5.125, "T2")],
        )
    results = run_study(
        study_of(data, sites=2, folds=2, arms=["federated"]), tmp_path / "out", jobs=1
    )
    counts = {
        name: own["windows"] for name, own in results["arms"]["federated"]["subjects"].items()
    }
    assert counts == {
        "S001": 12 + 4 * 3,
        "S002": 12 + 2 * 3,
        "S003": 12 + 4 * 3,
        "S088": 12 + 4 * 4,
    }
    notes = " ".join(results["notes"])
    assert "S002 (6, 8, 10, 12, 14)" in notes
    assert "S004 (2, 4, 6, 8, 10, 12, 14)" in notes
    assert "128 Hz instead of 160: S088." in notes
    assert "far too long: 1, of S003." in notes


def test_a_device_is_given_the_same_recordings(tmp_path):
    write(tmp_path, runs=(1, 2, 4, 6))
    plain, worn = (prepare(study_of(tmp_path, devices=d))[0] for d in (None, ["original"]))
    assert np.array_equal(plain.windows.signals, worn.windows.signals)
    write_run(tmp_path, 3, 1)
    with pytest.raises(InputError, match="S003 has no run of the study's classes"):
        prepare(study_of(tmp_path, devices=["insight"]))


def test_mistakes_are_explained(tmp_path):
    with pytest.raises(InputError, match=r"holds no eegmmidb files.*S001R04\.edf"):
        study_of(tmp_path)
    write(tmp_path)
    with pytest.raises(InputError, match="Did you mean 'eyes-open'"):
        prepare(study_of(tmp_path, ["eyes open", "eyes-closed"]))
    with pytest.raises(InputError, match="No recording has the class eyes-open"):
        prepare(study_of(tmp_path, ["eyes-open", "eyes-closed"]))
    with pytest.raises(InputError, match=r"Lower signal\.window"):
        prepare(study_of(tmp_path, signal={"window": 5.0}))
    path = write_run(tmp_path, 2, 4, trials=TRIALS[:1])
    with pytest.raises(InputError, match=r"S002R04\.edf has no T1 or T2"):
        prepare(study_of(tmp_path))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"S002R04\.edf is truncated"):
        prepare(study_of(tmp_path))


@pytest.fixture
def publisher(tmp_path, monkeypatch):
    """A server on loopback in PhysioNet's place. Gives its folder and the paths asked of it."""
    folder, asked = write(tmp_path / "publisher", (1, 2, 3), (1, 2, 4)), []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

    checksums = {
        path.relative_to(folder).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in folder.glob("*/*")
    }
    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        monkeypatch.setattr(eegmmidb, "URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setattr(eegmmidb, "checksums", lambda: checksums)
        monkeypatch.setattr(eegmmidb, "N_SUBJECTS", 2)
        monkeypatch.setenv("FEDEEG_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield folder, asked
        server.shutdown()


def test_downloads_only_what_the_study_needs_and_only_once(publisher, tmp_path):
    folder, asked = publisher
    eyes = ["eyes-open", "eyes-closed"]
    assert set(prepare(study_of(None, eyes))[0].homes) == {"S001", "S002"}
    assert asked == [f"/S00{s}/S00{s}R0{r}.edf" for s in (1, 2) for r in (1, 2)]
    (tmp_path / "cache/eegmmidb/S002/S002R01.edf").write_bytes(b"damaged")
    everyone = prepare(study_of(None, eyes, sites={"a": ["S001", "S002"], "b": ["S003"]}))[0]
    assert asked[4:] == ["/S002/S002R01.edf", "/S003/S003R01.edf", "/S003/S003R02.edf"]
    assert np.array_equal(
        everyone.windows.signals, prepare(study_of(folder, eyes))[0].windows.signals
    )
    assert set(prepare(study_of(None, eyes))[0].homes) == {"S001", "S002"}  # whatever is cached
    with pytest.raises(InputError, match="has no subject 'S110'"):
        prepare(study_of(None, eyes, protocol="holdout", test_subjects=["S110"]))
    assert len(asked) == 7


def test_a_bad_download_is_not_kept(publisher, tmp_path):
    (publisher[0] / "S001/S001R02.edf").write_bytes(b"<html>Please log in")
    with pytest.raises(InputError, match=r"S001R02\.edf arrived with a wrong checksum"):
        prepare(study_of(None, ["eyes-open", "eyes-closed"]))
    assert [path.name for path in (tmp_path / "cache/eegmmidb/S001").iterdir()] == ["S001R01.edf"]


def test_every_run_has_a_checksum():
    names = {f"S{s:03}/S{s:03}R{r:02}.edf" for s in range(1, 110) for r in range(1, 15)}
    assert names <= set(eegmmidb.checksums())


def test_the_real_files(real_data):
    folder, checksums = real_data / "eegmmidb", eegmmidb.checksums()
    for (subject, _), path in eegmmidb.find(str(folder)).items():
        assert hashlib.sha256(path.read_bytes()).hexdigest() == checksums[f"{subject}/{path.name}"]
    study = load_study(None, {"simulation": {"dataset": "eegmmidb", "data": str(folder)}})
    windows = eegmmidb.load(study, study.simulation).windows
    first = np.isin(windows.recordings, [f"S001R0{run}.edf" for run in (2, 4, 6)])
    assert windows.signals.shape[1:] == (64, 256)
    assert np.bincount(windows.labels[first]).tolist() == [45, 24, 21, 21, 24]
    back = np.abs(np.fft.rfft(windows.signals[first, study.signal.channels.index("Oz")]))
    alpha, closed = (back[:, 16:25] ** 2).mean(axis=1), windows.labels[first] == 0
    assert np.median(alpha[closed]) > 3 * np.median(alpha[~closed])
