"""Real coordinators, sites and browsers on loopback, driven as their users would drive them."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack
from html.parser import HTMLParser
from pathlib import Path

import mne
import numpy as np
import pytest
import tomli_w
from typer.testing import CliRunner

import client.cli
import server.cli
from client.federation.membership.home import Home
from server.enrolment.home import open_federation
from server.monitor.status import read_status
from study.defaults import merge, read_study
from study.network.address import free_port
from study.network.identity import fingerprint
from study.query_schema import read_query

ROOT = Path(__file__).parents[1]
SITE_TOML = """name = {name!r}
[[recordings]]
file = "*_1.edf"
ranges = [{{ end = {seconds}, class = "rest" }}]
[[recordings]]
file = "*_2.edf"
ranges = [{{ end = {seconds}, class = "arithmetic" }}]
"""
STUDY = {
    "classes": ["rest", "arithmetic"],
    "signal": {"channels": "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 Fz Cz Pz".split()},
    "federation": {"rounds": 3},
}


def program(name):
    if not (path := shutil.which(name)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


def until(condition, seconds=120):
    """The limit only ends a test that hangs. Nothing is timed."""
    end = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < end, "it never happened"
        time.sleep(0.05)
    return found


def command(side, *arguments, status=0):
    app = {"site": client.cli.app, "server": server.cli.app}[side]
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def write_site(folder, name, files, seconds):
    folder.mkdir(parents=True)
    entries = ""
    for file in files:
        shutil.copyfile(file, folder / file.name)
        entries += f'[[recordings]]\nfile = "{file.name}"\nsubject = "{file.name[:-6]}"\n'
    (folder / "site.toml").write_text(SITE_TOML.format(name=name, seconds=seconds) + entries)
    return folder


def write_cued(folder, subject, *, theta=10.0, slowness=0.5, seconds=36):
    """A person's recording and events.tsv. `target` evokes 8 µV at 300 ms, and `other` nothing."""
    rng, time = np.random.default_rng(int(subject)), np.arange(128 * seconds) / 128
    signal = rng.normal(0, 2, (2, len(time))) + theta * np.sin(2 * np.pi * 6.25 * time)
    signal += 5 * np.sin(2 * np.pi * 20.25 * time) + rng.uniform(3, 6) * np.sin(20.5 * np.pi * time)
    rows = ["onset\tduration\ttrial_type\tresponse_time\tcorrect"]
    for n, onset in enumerate(range(2, seconds - 3)):
        signal += 8 * (n % 2) * np.exp(-0.5 * ((time - onset - 0.3) / 0.04) ** 2)
        rows.append(f"{onset}\t0\t{['other', 'target'][n % 2]}\t{slowness:.4f}\t1")
    raw = mne.io.RawArray(
        1e-6 * signal, mne.create_info(["Fp1", "Fp2"], 128, "eeg"), verbose="error"
    )
    folder.mkdir(parents=True, exist_ok=True)
    raw.save(folder / f"sub-{subject}_eeg.fif", verbose="error")
    (folder / f"sub-{subject}_events.tsv").write_text("\n".join(rows))
    (folder / "site.toml").write_text("format = 1")
    return folder


class Lab(ExitStack):
    """A federation, and the processes that were started for it."""

    def __init__(self, root, *options):
        super().__init__()
        self.root, self.path, self.homes = root, root / "lab", {}
        command(
            "server", "init", self.path, *(options or ["--address", f"127.0.0.1:{free_port()}"])
        )

    @property
    def federation(self):
        return open_federation(self.path)

    @property
    def status(self):
        return read_status(self.federation)

    def join(self, name, folder=None, *, admit=True):
        folder = folder or self.root / f"member-{len(self.homes)}"
        folder.mkdir(exist_ok=True)
        told = fingerprint(self.federation.invitation.identity)
        command(
            "site",
            "join",
            folder,
            self.path / "invitation.toml",
            "--name",
            name,
            "--fingerprint",
            told,
        )
        home = self.homes[name] = Home(folder)
        if admit:
            command(
                "server",
                "admit",
                self.path,
                home.path / "request.toml",
                "--fingerprint",
                home.request.fingerprint,
            )
        return home

    def study(self, *, approve=None, **tables):
        path = self.root / f"study-{len(list(self.root.glob('study-*')))}.toml"
        path.write_text(tomli_w.dumps(merge(STUDY, tables)))
        study = read_study(path)
        for name in self.homes if approve is None else approve:
            command("site", "approve", self.homes[name].folder, path, "--hash", study.hash)
        return path, study

    def query(self, analysis, *, approve=None, **tables):
        path = self.root / f"query-{len(list(self.root.glob('query-*')))}.toml"
        path.write_text(tomli_w.dumps({"analysis": analysis} | tables))
        query = read_query(path)
        for name in self.homes if approve is None else approve:
            command("site", "approve", self.homes[name].folder, path, "--hash", query.hash)
        return path, query

    def spawn(self, *arguments):
        log = self.root / f"log-{len(list(self.root.glob('log-*')))}.txt"
        with log.open("wb") as file:
            process = subprocess.Popen(
                list(map(str, arguments)), stdout=file, stderr=file, cwd=ROOT
            )
        process.said = lambda: log.read_text()
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def start_site(self, name):
        return self.spawn(sys.executable, "-m", "client", "start", self.homes[name].folder)

    def start(self, *arguments):
        return self.spawn(
            sys.executable, "-m", "server", "start", self.path, *arguments, "--page-port", 0
        )

    def rounds_done(self, study):
        progress = self.status.progress
        return len(progress.rounds) if progress and progress.hash == study.hash else -1

    def results(self, study):
        return self.path / "studies" / study.hash[:16]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def offline_flags(profile):
    return [
        "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
        "--disable-background-networking", "--disable-component-update", "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", f"--user-data-dir={profile}",
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ]  # fmt: skip


def browse(url, profile, *more):
    flags = [*offline_flags(profile), "--dump-dom", *more]
    done = subprocess.run(
        [program("chromium"), *flags, url], capture_output=True, check=True, timeout=120
    )
    return Page(done.stdout.decode())
