"""Landmarks that move by known amounts, from the page's reports to the verdict."""

import hashlib
import io
import json
import shutil
import tarfile
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from client.acquisition.gaze.webcam import face_model
from client.acquisition.gaze.webcam.calibration import FIT_POINTS, POINTS, calibrate
from client.acquisition.gaze.webcam.tracker import Tracker
from client.console.app import site_console
from client.console.site import Site
from consoles import Visitor
from parties import ROOT, command
from webcam import TRAVEL

ASPECT, CENTRE, AWAY = 4 / 3, (0.5, 0.5), (0.9, 0.2)


def face(gaze, *, turn=0, lids=9, roll=0, size=1, shift=0):
    """In pixels, with the eyes 100 apart."""
    iris = complex(*(np.subtract(gaze, 0.5) * TRAVEL))
    eye = np.array([-23, 23, -1j * lids, 1j * lids, iris])
    points = np.r_[eye - 50, eye + 50, turn + 55j] * size * np.exp(1j * roll) + 320 + 240j + shift
    return np.c_[points.real, points.imag]


def looks(jitter=0.0, at=POINTS):
    rng = np.random.default_rng(0)
    return [face(point) + rng.normal(0, jitter, (30, 11, 2)) for point in at]


@given(
    st.tuples(st.floats(0, 1), st.floats(0, 1)),
    st.floats(-0.4, 0.4),
    st.floats(0.9, 1.1),
    st.complex_numbers(max_magnitude=150),
)
def test_the_gaze_is_found_wherever_the_head_is_in_the_picture(gaze, roll, size, shift):
    seen = face(gaze, roll=roll, size=size, shift=shift)[None]
    np.testing.assert_allclose(calibrate(looks(), ASPECT).locate(seen), [[*gaze, 0]], atol=1e-6)


def test_the_error_is_that_of_new_pictures():
    calibration, rng = calibrate(looks(0.5), ASPECT), np.random.default_rng(1)
    points = rng.uniform(0.1, 0.9, (1000, 2))
    found = calibration.locate(np.array([*map(face, points)]) + rng.normal(0, 0.5, (1000, 11, 2)))
    misses = np.hypot(*((found[:, :2] - points) * [ASPECT, 1]).T)
    expected = 0.5 * np.sqrt(0.75) * np.hypot(*([ASPECT, 1] / TRAVEL))  # two irises, four corners
    assert np.sqrt(np.mean(misses**2)) == pytest.approx(expected, rel=0.15)
    assert calibration.error == pytest.approx(expected, rel=0.15)


def test_the_check_takes_no_part_in_the_fit_and_finds_eyes_that_did_not_follow():
    shifted = [*FIT_POINTS, *np.add(POINTS[len(FIT_POINTS) :], (0.15, 0))]
    assert calibrate(looks(at=shifted), ASPECT).error == pytest.approx(0.15 * ASPECT)
    for jitter in (0, 0.5):
        assert calibrate(looks(jitter, [CENTRE] * len(POINTS)), ASPECT).error > 0.3


def test_a_blink_does_not_spoil_a_calibration():
    seen = looks()
    seen[-1][:3] = face((0.5, 3), lids=1)
    assert calibrate(seen, ASPECT).error < 1e-6


class Sitting:
    """A tracker beside the stored session, whose fixation trial runs from 2 to 6 s."""

    def __init__(self, root):
        site = shutil.copytree(ROOT / "tests/formats/session-1", root / "site")
        self.header, self.saved = next(site.glob("**/*.vhdr")), next(site.glob("**/*gaze.tsv"))
        self.saved.unlink()
        self.now, self.said = 100.0, []
        self.tracker = Tracker(lambda: (self.saved, 100.0), lambda: self.now, self.said.append)

    def send(self, **report):
        return self.tracker.answer(json.dumps(report, default=np.ndarray.tolist).encode())

    def calibrate(self, error=0.0):
        at = [*FIT_POINTS, *np.add(POINTS[len(FIT_POINTS) :], (0, error))]
        return self.send(looks={"faces": looks(at=at), "aspect": ASPECT})

    def watch(self, seen, seconds=16, rate=10):
        times = self.now + np.arange(0, seconds, 1 / rate)
        self.now += seconds
        return self.send(samples=[{"time": t, "face": seen(t - 100)} for t in times])

    def verdict(self, *arguments):
        said = " ".join(command("site", "gaze", self.header, *arguments).split())
        is_rejected = "BAD_gaze" in next(self.header.parent.glob("*events.tsv")).read_text()
        assert is_rejected == ("rejected" in said)
        return said


@pytest.fixture
def sitting(tmp_path):
    return Sitting(tmp_path)


def for_half(other):
    return lambda time: other if 4 <= time < 6 else face(CENTRE)


@pytest.mark.parametrize(
    "error, seen, rate, finding",
    [
        (0.1, lambda _: face((0.5, 0.74)), 10, "100% on target, kept"),
        (0.05, lambda _: face((0.5, 0.74)), 10, "0% on target, rejected"),
        (0.1, for_half(face(AWAY)), 1, "50% on target, rejected"),
        (0.1, for_half(face(CENTRE, lids=2)), 10, "50% on target, rejected"),
        (0.2, for_half(face(AWAY)), 10, "no verdict, as an error of 20.0% is too coarse"),
        (0.1, for_half(None), 10, "50% on target, face lost or moved for 50%, no verdict"),
        (0.1, for_half(face(AWAY, turn=10)), 10, "50% on target, face lost or moved for 50%, no verdict"),
        (0.1, lambda _: None, 10, "0% on target, face lost or moved for 100%, no verdict"),
        (0.1, lambda t: None if t < 4 else face(AWAY), 10, "0% on target, face lost or moved for 50%, rejected"),
        (0.1, lambda _: face(AWAY), 0.25, "too little gaze to judge"),
    ],
)  # fmt: skip
def test_the_gate_allows_for_the_error_and_judges_only_what_it_knows(
    sitting, error, seen, rate, finding
):
    assert sitting.calibrate(error)["usable"] == (error <= 0.15)
    sitting.watch(seen, rate=rate)
    assert f"attentive at 5 s: {finding} inattentive" in sitting.verdict()


def test_the_first_format_keeps_its_error_however_it_is_given(sitting):
    stored = ROOT / "tests/formats/webcam-gaze-1.tsv"
    shutil.copy(stored, sitting.saved)
    finding = "attentive at 5 s: 87% on target, face lost or moved for 13%, kept"
    assert finding in sitting.verdict() and finding in sitting.verdict(stored)
    assert "10.0% is too coarse" in sitting.verdict("--radius", 0.05)


def test_each_fault_is_told_once_and_as_what_it_is(sitting):
    assert "Not calibrated" in sitting.watch(lambda _: face(CENTRE))["check"]
    assert not sitting.saved.exists()
    assert "too coarse" in sitting.calibrate(0.2)["check"]
    assert "error of 10.0%" in sitting.calibrate(0.1)["check"]
    assert sitting.watch(lambda _: None, seconds=0.3)["trouble"] == ""
    for seen, rate, words in [
        (None, 10, "No face"),
        (face(CENTRE, size=1.3), 10, "head has moved"),
        (face(CENTRE), 2, "too slow to catch"),
        (face(CENTRE), 0.25, "too slow to judge"),
    ]:
        for _ in range(2):
            assert words in sitting.watch(lambda _, seen=seen: seen, 30 / rate, rate)["trouble"]
        assert sum(words in line for line in sitting.said) == 1
    sitting.now += 10
    assert "No pictures are arriving" in sitting.send()["trouble"]
    sitting.saved.unlink()
    sitting.saved.mkdir()
    assert "cannot be saved" in sitting.watch(lambda _: face(CENTRE))["trouble"]
    assert not sitting.send(opened=True, trouble="starting")["calibrated"]


@pytest.mark.parametrize(
    "report",
    [
        {"picture": "AAAA"},
        {"trouble": "AAAA"},
        {"samples": [{"time": 1, "face": [[0, 0]] * 12}]},
        {"looks": {"faces": looks()[1:], "aspect": 1}},
        {"looks": {"faces": [[], *looks()[1:]], "aspect": 1}},
        {"looks": {"faces": [np.zeros((3, 11, 2))] * len(POINTS), "aspect": 1}},
    ],
)
def test_a_report_that_the_page_does_not_send_is_refused(sitting, report):
    with pytest.raises(ValueError):
        sitting.send(**report)


def pack(path, content):
    with tarfile.open(path, "w:gz") as archive:
        for name in ("package/mesh.js", "../beside.js"):
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return path


@pytest.fixture
def publisher(tmp_path, monkeypatch):
    """A server on loopback with a package of one file. Gives that, and the paths asked of it."""
    package, asked = pack(tmp_path / "mesh.tgz", b"model"), []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

    monkeypatch.setenv("FEDEEG_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(face_model, "CHECKSUMS", {"mesh.js": hashlib.sha256(b"model").hexdigest()})
    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        monkeypatch.setattr(face_model, "URL", f"http://127.0.0.1:{server.server_port}/mesh.tgz")
        yield package, asked
        server.shutdown()


def test_the_model_is_fetched_once_when_asked_and_checked_at_every_use(publisher, tmp_path):
    record = "site", "record", "ox", tmp_path / "site", "--subject", 1, "--gaze", "webcam"
    assert "face-model" in command(*record, status=2) and publisher[1] == []
    for _ in range(2):
        command("site", "face-model")
    assert publisher[1] == ["/mesh.tgz"] and face_model.load_face_model() == {"mesh.js": b"model"}
    assert not list(tmp_path.rglob("beside.js"))
    (face_model.model_folder() / "mesh.js").write_bytes(b"other")
    assert "damaged" in command(*record, status=2)


def test_only_the_pinned_model_is_taken(publisher, tmp_path):
    package, folder = publisher[0], tmp_path / "unpacked/package"
    folder.mkdir(parents=True)
    (tmp_path / "cut.tgz").write_bytes(package.read_bytes()[:60])
    pack(package, b"other")
    for source, words in [
        ([], "wrong checksum"),
        ([package], "wrong checksum"),
        ([tmp_path / "cut.tgz"], "not a whole"),
        ([folder], "is missing"),
        ([tmp_path / "nothing"], "no file or folder"),
    ]:
        assert words in " ".join(command("site", "face-model", *source, status=2).split())
    package.unlink()
    assert "refused" in command("site", "face-model", status=2)
    assert not face_model.model_folder().exists()
    (folder / "mesh.js").write_bytes(b"model")
    command("site", "face-model", folder.parent)
    assert face_model.has_face_model()


@pytest.mark.parametrize("is_uploaded", [False, True])
def test_the_console_gets_the_model_and_offers_the_webcam(publisher, tmp_path, is_uploaded):
    (package, asked), started = publisher, []
    (tmp_path / "site").mkdir()
    with site_console(site := Site(tmp_path / "site")) as address:
        visitor = Visitor(address)
        assert "Get the face model" in visitor.get("streams").said
        assert "Choose the face model" in visitor.post("get-face-model").said and asked == []
        if is_uploaded:
            page = visitor.post("get-face-model", {"package": ("a.tgz", package.read_bytes())})
        else:
            page = visitor.post("get-face-model", download="yes")
        assert "can use the webcam" in page.said and "Get the face model" not in page.said
        assert len(asked) == (not is_uploaded)
        site.stream.start = lambda _, **arguments: started.append(arguments["gaze"])
        fields = {"protocol": "troxler", "subject": "7", "webcam": "on"}
        assert "not both" in visitor.post("start-recording", **fields, gaze="eyes").said
        visitor.post("start-recording", **fields)
        assert started == ["webcam"]
