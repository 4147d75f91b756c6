import hashlib
import socket
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest

from fedeeg.errors import InputError
from sim.datasets import eegmat
from sim.run import prepare, run_study
from sim.studies import load_study


def study_of(data=None, **simulation):
    given = {"data": str(data)} if data else {}
    return load_study(
        None, {"simulation": {"dataset": "eegmat", "sites": 2, **given, **simulation}}
    )


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


@pytest.fixture
def publisher(tmp_path, write_eegmat, monkeypatch):
    """A server on loopback in PhysioNet's place. Gives its folder and the paths asked of it."""
    folder, asked = write_eegmat(tmp_path / "publisher", 2), []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

    checksums = {path.name: sha256(path) for path in sorted(folder.iterdir())}
    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever).start()
        monkeypatch.setattr(eegmat, "URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setattr(eegmat, "checksums", lambda: checksums)
        monkeypatch.setenv("FEDEEG_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield folder, asked
        server.shutdown()


def test_downloads_once_and_mends_a_damaged_cache(publisher, tmp_path):
    folder, asked = publisher
    downloaded = prepare(study_of())[0].windows
    assert np.array_equal(downloaded.signals, prepare(study_of(folder))[0].windows.signals)
    prepare(study_of())
    assert len(asked) == 4
    (tmp_path / "cache/eegmat/Subject01_1.edf").write_bytes(b"damaged")
    prepare(study_of())
    assert asked[4:] == ["/Subject01_1.edf"]


def test_a_bad_download_is_explained_and_not_kept(publisher, tmp_path):
    folder, _ = publisher
    (folder / "Subject00_2.edf").write_bytes(b"<html>Please log in")
    with pytest.raises(InputError, match=r"Subject00_2\.edf arrived with a wrong checksum"):
        prepare(study_of())
    (folder / "Subject00_2.edf").unlink()
    with pytest.raises(InputError, match=r"refused Subject00_2\.edf: 404"):
        prepare(study_of())
    assert [path.name for path in (tmp_path / "cache/eegmat").iterdir()] == ["Subject00_1.edf"]


def test_no_network_names_the_way_round(publisher, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setattr(eegmat, "URL", f"http://127.0.0.1:{deaf.getsockname()[1]}/")
        with pytest.raises(InputError, match=r"no network connection.*--data DIR"):
            prepare(study_of())


def test_finds_files_in_a_mirrors_subfolders_but_not_twice(tmp_path, write_eegmat):
    folder = write_eegmat(tmp_path / "files" / "eegmat" / "1.0.0", 2)
    (folder / "Subject00_1.edf").rename(folder / "SUBJECT00_1.EDF")
    assert set(prepare(study_of(tmp_path))[0].homes) == {"Subject00", "Subject01"}
    write_eegmat(tmp_path / "copy", 1)
    with pytest.raises(InputError, match="are the same recording"):
        prepare(study_of(tmp_path))


def test_the_checksums_are_those_of_the_real_files(real_data):
    checksums, files = eegmat.checksums(), list((real_data / "eegmat").glob("*.edf"))
    assert len(checksums) == 72
    assert files
    assert all(sha256(path) == checksums[path.name] for path in files)


def test_real_subjects_are_classified_far_above_chance(real_data, tmp_path):
    results = run_study(study_of(real_data / "eegmat", sites=4), tmp_path, jobs=1)
    federated, pooled = (results["arms"][arm] for arm in ("federated", "pooled"))
    assert {own["windows"] for own in federated["subjects"].values()} == {2 * 59}
    assert federated["balanced_accuracy"] > 0.72
    assert federated["balanced_accuracy"] == pytest.approx(pooled["balanced_accuracy"], abs=0.02)


def test_a_recording_under_two_subjects_is_called_leakage(tmp_path, write_eegmat):
    folder = write_eegmat(tmp_path / "data")
    (folder / "Subject03_1.edf").write_bytes((folder / "Subject00_1.edf").read_bytes())
    results = run_study(study_of(folder, folds=2, arms=["pooled"]), tmp_path / "out", jobs=1)
    assert "LEAKAGE: Subject00, Subject03 share a recording" in results["notes"][-1]
