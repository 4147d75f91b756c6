"""LSL's quirks, the network's limits, and the commands' mistakes."""

import shutil
import subprocess
import sys
from contextlib import closing

import httpx
import mne
import numpy as np
import pandas as pd
import psutil
import pytest

from client.acquisition.lsl.headset import eeg_chunks, identify
from client.acquisition.lsl.inlet import Block, Description, follow
from fedeeg.errors import InputError
from fedeeg.pages.local import local_page
from models.file import load_model
from parties import ROOT, command, until
from rig import Headset, lsl, outlet

MODEL = ROOT / "tests/formats/model-1.safetensors"
# With only loopback, the kernel counts each packet that was meant for anywhere else.
STRAY_PACKETS = """
import fcntl, socket, struct
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 1))  # brings it up
from client.acquisition.lsl.network import load_lsl
lsl = load_lsl()
outlets = [lsl.StreamOutlet(lsl.StreamInfo(name, "EEG", 1, 1, "float32", name)) for name in "ab"]
found = lsl.resolve_byprop("type", "EEG", 2, 60)
lsl.StreamInlet(found[0]).time_correction(60)
names, counts = (line.split() for line in open("/proc/net/snmp").readlines()[:2])
print(len(found), counts[names.index("OutNoRoutes")])
"""


def next_block(items):
    return until(lambda: item if isinstance(item := next(items), Block) else None)


def test_lsl_sends_nothing_beyond_this_machine():
    alone = ["unshare", "--map-root-user", "--net"]
    if (
        not shutil.which("unshare")
        or subprocess.run([*alone, "true"], capture_output=True).returncode
    ):
        pytest.skip("this system gives no network namespaces")
    said = subprocess.check_output(
        [*alone, sys.executable, "-c", STRAY_PACKETS], cwd=ROOT, text=True
    )
    assert said.split() == ["2", "0"]


def test_a_namesake_never_stands_in_for_a_lost_headset(rig):
    ours, _ = (
        rig.plug(Headset("twin", source_id="ours")),
        rig.plug(Headset("twin", source_id="theirs")),
    )
    with pytest.raises(InputError, match="Choose one by its name or id"):
        until(lambda: next(follow(lsl(), None, "EEG")) is False)
    with closing(follow(lsl(), "ours", "EEG")) as items:
        next_block(items)
        ours.close()
        until(lambda: "has stopped" in str(next(items)))
        assert all("has stopped" in next(items) for _ in range(2))
        restarted = rig.plug(Headset("twin", source_id="made anew"))
        assert next_block(items).first and restarted.sent


def test_integers_are_scaled_and_a_foreign_clock_is_noticed():
    details = {"unit": "microvolts", "scaling_factor": "0.1"}
    amplifier = outlet("BrainAmpSeries", "EEG", ["Cz", "Pz"], 500, **details)
    with closing(follow(lsl(), "brainampseries", "EEG")) as items:

        def send():
            amplifier.push_sample([100, -50], 1.8e9)
            return item if isinstance(item := next(items), Block) else None

        block = until(send)
        assert block.values[:, 0].tolist() == [10, -5]
        assert block.by_arrival and abs(block.times[-1] - lsl().local_clock()) < 600
        until(lambda: "sends no samples" in str(next(items)))


def test_channels_and_units_can_be_named_and_jumps_are_gaps():
    stream = Description(name="x", labels=("1", "2", "3"), units=("", "", ""), sfreq=100)
    for channels, words in (([], "--channels Fp1"), (["Cz"], "has 3 channels")):
        with pytest.raises(InputError, match=words):
            identify(stream, channels, None)
    times = np.r_[0:10, 12:20, 80:85] / 100
    block = Block(
        description=stream, values=np.ones((3, 23)), times=times, first=True, by_arrival=False
    )
    chunks = list(eeg_chunks(iter([block]), ["t3", "-", "Cz"], "mV"))
    assert [(c.samples.shape, c.after_gap) for c in chunks] == [((2, 18), True), ((2, 5), True)]
    assert chunks[0].layout.channels == ("T7", "Cz") and chunks[0].samples[0, 0] == pytest.approx(
        1000
    )


def test_a_page_is_on_loopback_and_obeys_only_itself():
    heard = []
    with (
        local_page(lambda: "page", answer=heard.append) as address,
        httpx.Client(trust_env=False, timeout=60) as web,
    ):
        url = httpx.URL(address)
        own = f"http://127.0.0.1:{url.port}"
        assert {
            c.laddr.ip for c in psutil.Process().net_connections("tcp") if c.laddr.port == url.port
        } == {"127.0.0.1"}
        assert "default-src 'self'" in web.get(address).headers["content-security-policy"]
        assert (
            web.get(address, headers={"host": f"elsewhere.example:{url.port}"}).status_code == 400
        )
        assert [
            web.get(own + path).status_code for path in ("/", "/0123/", url.path + "state")
        ] == [404] * 3
        for headers in (
            {},
            {"origin": "null"},
            {"origin": "http://elsewhere.example"},
            {"origin": "http://127.0.0.1"},
        ):
            assert web.post(address + "state", headers=headers, content="no").status_code == 403
        assert (
            web.post(address + "state", headers={"origin": own}, content="yes").status_code == 200
        )
        with pytest.raises(InputError, match="another --port"), local_page(str, port=url.port):
            pass
    assert heard == [b"yes"]


def test_a_replay_equals_predict_causal_and_needs_no_lsl(tmp_path, monkeypatch):
    channels, recording = list(load_model(MODEL).spec.channels), tmp_path / "a_raw.fif"
    volts = np.random.default_rng(0).normal(0, 2e-5, (len(channels), 2000))
    volts[:, 1000:1200] = 0
    mne.io.RawArray(volts, mne.create_info(channels, 200, "eeg"), verbose="error").save(
        recording, verbose="error"
    )
    monkeypatch.setitem(sys.modules, "pylsl", None)
    arguments = (
        "live",
        MODEL,
        "--replay",
        recording,
        "--speed",
        "inf",
        "--out",
        tmp_path / "live.csv",
    )
    assert "aligning to this person" in command("site", *arguments)
    command("site", "predict", MODEL, recording, "--causal", "--out", tmp_path / "offline.csv")
    live, offline = (pd.read_csv(tmp_path / name) for name in ("live.csv", "offline.csv"))
    shared = [column for column in live if column not in ("problem", "calibrated", "markers")]
    pd.testing.assert_frame_equal(live[shared], offline[shared], check_dtype=False, atol=1e-7)
    assert set(live.usable) == {True, False}
    assert "cannot be made again" in command("site", *arguments, status=2)
    assert 'pip install ".[live]"' in command("site", "live", MODEL, status=2)


@pytest.mark.parametrize(
    "arguments, words",
    [
        (["live", MODEL, "--speed", 2], "go with --replay"),
        (["live", MODEL, "--host", "a}\n[lab]"], "is not the name of a computer"),
        (["live", MODEL, "--unit", "ohm"], "--unit must be"),
        (["live", MODEL, "--replay", "absent.edf"], "no file at absent.edf"),
        (["record", "ox", "site", "--subject", "../7"], "letters and digits"),
        (["record", "ox", "site", "--subject", "7", "--blocks", 1000], "over 4 hours"),
        (["capture", "site", "--subject", "7", "--task", "a_b"], "letters and digits"),
        (["capture", "site", "--subject", "7", "--minutes", "nan"], "up to 240 minutes"),
        (["live", MODEL, "--replay", "a.edf", "--markers", "m"], "not for --replay"),
        (["gaze", MODEL], "not made by the record command"),
    ],
)
def test_mistakes_are_explained_and_leave_nothing(arguments, words, tmp_path, monkeypatch):
    lsl()
    monkeypatch.chdir(tmp_path)
    assert words in command("site", *arguments, status=2)
    assert not list(tmp_path.iterdir())
