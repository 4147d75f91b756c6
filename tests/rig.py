"""A made-up headset on a real LSL outlet, a real browser, and the commands as real processes."""

import base64
import json
import os
import re
import secrets
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
from websockets.sync.client import connect

from client.acquisition.lsl.network import load_lsl
from parties import ROOT, offline_flags, program, until
from recordings import INSIGHT

SFREQ = 128
LABELS = ["Timestamp", "Counter", "Interpolate", *INSIGHT, "HardwareMarker"]  # as EmotivPRO's


@cache
def lsl():
    """On this machine only, and in a session that no other program's streams are part of."""
    os.environ["FEDEEG_LSL_SESSION"] = f"test-{secrets.token_hex(8)}"
    return load_lsl()


def outlet(name, kind, labels, sfreq, *, source_id="one", **fields):
    info = lsl().StreamInfo(name, kind, len(labels), sfreq, "float32", source_id)
    channels = info.desc().append_child("channels")
    for label in labels:
        channel = channels.append_child("channel")
        for key, value in {"label": label, **fields}.items():
            channel.append_child_value(key, value)
    return lsl().StreamOutlet(info)


class Outlet(threading.Thread):
    """Sends `sample(n, time)` at its rate, from when somebody listens until it is closed."""

    def __init__(self, *stream, **details):
        super().__init__(daemon=True)
        self.outlet, self.sfreq = outlet(*stream, **details), stream[3]
        self.sent, self.times, self.closing = [], [], threading.Event()
        self.start()

    def run(self):
        while not (self.outlet.wait_for_consumers(0.05) or self.closing.is_set()):
            pass
        self.closing.wait(0.2)  # liblsl reports a listener just before it serves it
        start = lsl().local_clock()
        while not self.closing.wait(0.03):
            while (taken := start + len(self.sent) / self.sfreq) < lsl().local_clock():
                sample = np.float32(self.sample(len(self.sent), taken))
                self.sent.append(sample)  # first, since a listener may hear it at once
                self.times.append(taken)
                self.outlet.push_sample(sample.tolist(), taken)

    def close(self):
        self.closing.set()
        self.join()
        self.outlet = None


class Headset(Outlet):
    """Noise, with alpha at Pz unless its wearer is busy. Timestamp holds each sample's time."""

    zero = time.monotonic() // 1  # near LSL's clock, so that single precision is enough
    busy = unplugged = False

    def __init__(self, name="EmotivDataStream-EEG", **details):
        self.rng = np.random.default_rng(0)
        super().__init__(name, "EEG", LABELS, SFREQ, **details)

    def sample(self, n, taken):
        eeg = 4200 + self.rng.normal(0, 10, len(INSIGHT)) * (not self.unplugged)
        eeg[2] += 60 * np.sin(2 * np.pi * 10 * n / SFREQ) * (not self.busy and not self.unplugged)
        return [taken - self.zero, n % SFREQ, 0, *eeg, 0]


class Rig(ExitStack):
    def __init__(self, root):
        super().__init__()
        self.root, self.lsl = root, lsl()

    def plug(self, device):
        self.callback(device.close)
        return device

    def run(self, *arguments):
        log = self.root / f"log-{len(list(self.root.glob('log-*')))}.txt"
        with log.open("wb") as file:
            command = [sys.executable, "-m", "client", *map(str, arguments)]
            process = subprocess.Popen(command, stdout=file, stderr=file, cwd=ROOT)
        self.callback(lambda: print(log.read_text()))  # pytest shows it if the test fails
        self.callback(process.wait)
        self.callback(process.kill)

        def address():
            found = re.search(r"http://\S+/", log.read_text())
            assert found or process.poll() is None
            return found and found[0]

        process.said, process.address = log.read_text, lambda: until(address)
        return process


class Browser:
    """Chromium, through its DevTools protocol. It is driven by keys alone."""

    def __init__(self, socket):
        self.socket, self.requests, self.errors, self.count = socket, [], [], 0
        for domain in ("Page", "Network", "Runtime", "Log"):
            self.call(f"{domain}.enable")

    def call(self, method, **params):
        self.count += 1
        self.socket.send(json.dumps({"id": self.count, "method": method, "params": params}))
        while (message := json.loads(self.socket.recv(120))).get("id") != self.count:
            event, details = message.get("method"), message.get("params")
            if event == "Network.requestWillBeSent":
                self.requests.append(details["request"]["url"])
            elif event == "Runtime.exceptionThrown" or (
                event == "Log.entryAdded" and details["entry"]["source"] == "security"
            ):
                self.errors.append(details)
        return message.get("result", {})

    def open(self, address):
        self.call("Page.navigate", url=address)
        until(lambda: self.js("document.readyState == 'complete' && location.href") == address)

    def clear(self):
        self.open("about:blank")
        self.requests, self.errors = [], []

    def js(self, expression):
        reply = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        return reply.get("result", {}).get("value")

    def text(self, element):
        return self.js(f"document.getElementById('{element}').innerText")

    def press(self, key):
        codes = {"Escape": 27, "Tab": 9, "Enter": 13}
        text = {"Enter": "\r"}.get(key, key * (len(key) == 1))
        event = {"key": key, "windowsVirtualKeyCode": codes.get(key) or ord(key.upper())}
        self.call("Input.dispatchKeyEvent", type="keyDown", text=text, **event)
        self.call("Input.dispatchKeyEvent", type="keyUp", **event)

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))


@contextmanager
def chromium(profile, *more):
    flags = [
        *offline_flags(profile),
        "--disable-features=MediaRouter", "--mute-audio", "--remote-debugging-port=0",
        "--window-size=1100,900", *more,
    ]  # fmt: skip
    command, ports = [program("chromium"), *flags, "about:blank"], profile / "DevToolsActivePort"
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            until(lambda: ports.exists() and len(ports.read_text().split()) == 2)
            port, path = ports.read_text().split()
            with connect(f"ws://127.0.0.1:{port}{path}", proxy=None) as socket:
                create = {"method": "Target.createTarget", "params": {"url": "about:blank"}}
                socket.send(json.dumps({"id": 1, **create}))
                page = json.loads(socket.recv(120))["result"]["targetId"]
            address = f"ws://127.0.0.1:{port}/devtools/page/{page}"
            options = {"max_size": None, "max_queue": None, "ping_interval": None}
            with connect(address, proxy=None, **options) as socket:
                yield Browser(socket)
        finally:
            process.terminate()
