import io
import os
import signal
import subprocess
import sys
import time

import pytest
import torch
from rich.console import Console
from typer.testing import CliRunner

from sim.cli import app
from sim.execution.progress import Progress


@pytest.fixture(scope="module")
def folder(tmp_path_factory, write_eegmat):
    """Good and bad inputs, and earlier results in out/."""
    root = tmp_path_factory.mktemp("cli")
    for name in ("good", "short", "half"):
        write_eegmat(root / name)
    (root / "half/Subject02_2.edf").unlink()
    os.truncate(root / "short/Subject01_1.edf", 9000)
    (root / "typo.toml").write_text("[federation]\nruonds = 3")
    (root / "wild.toml").write_text("[training]\nlearning_rate = 1e4\nweight_decay = 1e4")
    (root / "tiny.toml").write_text("[signal]\nwindow = 0.1\nstep = 0.1")
    arguments = ["run", "--dataset", "eegmat", "--data", root / "good", "--out", root / "out"]
    result = CliRunner().invoke(app, [*map(str, arguments), "--rounds", "1", "--jobs", "1"])
    assert result.exit_code == 0, result.output
    return root


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--model cnn3", "Unknown model 'cnn3'. Did you mean 'cnn3d'?"),
        ("--dataset eegmatt", "Did you mean 'eegmat'?"),
        ("--protocol lso", "'loso', 'adaptive', 'intra', 'kfold', 'holdout' or"),
        ("--arms federated,alone", "cannot be 'alone'"),
        ("--rounds -1", "federation.rounds cannot be -1"),
        ("--jobs 0", "--jobs"),
        ("typo.toml", "In typo.toml: Unknown key federation.ruonds. Did you mean 'rounds'?"),
        ("absent.toml", "no study file at absent.toml"),
        ("wild.toml --arms federated", "diverged"),
        ("wild.toml --arms pooled", "diverged"),
        ("tiny.toml --model cnn3d", "at least 29 samples"),
        ("--data absent", "absent does not exist"),
        ("--data out", "holds no eegmat files"),
        ("--data half", "Subject02_2.edf is missing"),
        ("--data short", "Subject01_1.edf is truncated"),
        ("--sites 5", "more sites (5) than subjects (4)"),
        ("--start-from typo.toml", "not a model file"),
        ("--out typo.toml", "is a file"),
        ("--out typo.toml/below", "Not a directory"),
        *[("--device cuda", "no CUDA GPU")] * (not torch.cuda.is_available()),
    ],
)
def test_a_mistake_exits_with_2_and_leaves_earlier_results(folder, monkeypatch, arguments, message):
    def earlier():
        return {path: path.read_bytes() for path in (folder / "out").rglob("*") if path.is_file()}

    monkeypatch.chdir(folder)
    before = earlier()
    result = CliRunner().invoke(
        app, f"run --dataset eegmat --data good --out out --jobs 1 {arguments}"
    )
    assert result.exit_code == 2
    assert message in result.stderr
    assert earlier() == before


def test_bonn_without_data_says_how_to_get_it():
    result = CliRunner().invoke(app, "run --dataset bonn")
    assert result.exit_code == 2
    assert "in a browser" in result.stderr


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, text=True, env=os.environ | environment).strip()


@pytest.mark.parametrize(("package", "command"), [("sim", "run"), ("client", "inspect")])
def test_help_does_not_import_pytorch(package, command):
    output = python(
        f"import sys; from {package}.cli import app\n"
        f"app(['{command}', '--help'], standalone_mode=False); print('torch' in sys.modules)"
    )
    assert "STUDY.toml" in output
    assert output.endswith("False")


@pytest.mark.parametrize("module", ["client.federation.app", "server.app", "sim.grid"])
def test_flowers_telemetry_is_off_before_it_is_imported(module):
    code = f"import {module}, flwr.supercore.telemetry as t; print(t.FLWR_TELEMETRY_ENABLED)"
    assert python(code, FLWR_TELEMETRY_ENABLED="unset") == "0"


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize(("stop", "status"), [("SIGINT", 130), ("SIGKILL", -9)])
def test_an_interrupted_run_leaves_no_worker_and_continues(tmp_path, stop, status):
    arguments = ["run", "--dataset", "synthetic", "--folds", "4", "--out", str(tmp_path)]
    command = [sys.executable, "-m", "sim", *arguments, "--jobs", "2"]

    def kept():
        return list(tmp_path.glob("folds/*.safetensors"))

    def listen():  # a shell's background jobs inherit an ignored SIGINT
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=listen) as process:
        wait_for(kept)
        process.send_signal(getattr(signal, stop))
        _, errors = process.communicate(timeout=120)  # the pipe closes when the last worker is gone
    assert process.returncode == status
    assert "Traceback" not in errors
    finished = len(kept())
    assert not (tmp_path / "results.json").exists()
    result = CliRunner().invoke(app, [*arguments, "--jobs", "1"])
    assert f"Reusing {finished} of 12" in result.stdout
    assert (tmp_path / "results.json").exists()


def test_progress_shows_the_share_of_work_and_the_time_remaining():
    screen = io.StringIO()
    with Progress(
        Console(file=screen, force_terminal=True, width=80), ["a", "b"], [1, 3]
    ) as progress:
        progress.finish(0)
        wait_for(lambda: "25%" in screen.getvalue())
        (progress.board / "1").write_text("0.1 round 1\n0.6 round [2]\n0.7 half a li")
        wait_for(lambda: "remaining" in screen.getvalue())
    assert "70%, 1 of 2 finished, about" in screen.getvalue()
    assert "b: round [2]" in screen.getvalue()


def test_samples_never_go_into_a_folder_that_is_in_use(tmp_path):
    (own := tmp_path / "study.toml").write_text("mine")
    for place in (tmp_path, own):
        result = CliRunner().invoke(app, ["samples", str(place)])
        assert result.exit_code == 2 and "in use already" in result.output
    assert list(tmp_path.iterdir()) == [own] and own.read_text() == "mine"
