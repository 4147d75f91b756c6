import subprocess
import sys

import pytest

import fedeeg
from fedeeg.compat import MOVED

HEAVY = ("numpy", "torch", "mne", "flwr", "pandas", "pydantic", "rich", "typer")


def python(folder, *arguments):
    return subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)


def test_importing_fedeeg_loads_no_library(tmp_path):
    code = f"import sys, fedeeg; fedeeg.InputError; print([n for n in {HEAVY} if n in sys.modules])"
    assert python(tmp_path, "-c", code).stdout == "[]\n"


@pytest.mark.parametrize("program", ["sim", "client", "server"])
def test_help_needs_no_slow_library(program, tmp_path):
    done = python(tmp_path, "-X", "importtime", "-m", program, "--help")
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert imported & {"typer", "torch", "mne", "flwr"} == {"typer"} and "Usage" in done.stdout


def test_every_public_name_is_there_and_documented():
    assert {
        "evaluate",
        "Data",
        "load_study",
        "run_study",
        "load_model",
        "read_raw",
        "InputError",
    } <= set(dir(fedeeg))
    assert all(getattr(fedeeg, name).__doc__ for name in fedeeg.__all__)
    with pytest.raises(AttributeError, match="no attribute 'evalute'"):
        fedeeg.evalute  # noqa: B018


def test_a_moved_name_is_the_same_object_in_both_places():
    for module, names in MOVED.items():
        for name in names:
            assert getattr(__import__(module, fromlist=[name]), name) is getattr(fedeeg, name)


def test_plain_folders_with_our_names_hide_nothing(tmp_path):
    for name in ("models", "study", "client", "server", "sim"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "notes.txt").touch()
    assert (
        python(tmp_path, "-c", "import fedeeg; print(fedeeg.load_model.__name__)").stdout
        == "load_model\n"
    )


@pytest.mark.parametrize("name", ["models.py", "study/__init__.py"])
def test_a_module_that_hides_ours_is_named_and_not_run(name, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("print('mine ran')")
    done = python(tmp_path, "-c", "import fedeeg; fedeeg.evaluate")
    assert f"{tmp_path.resolve() / name} hides" in done.stderr and "Rename it" in done.stderr
    assert done.stdout == ""


def test_the_programs_run_beside_such_modules(tmp_path):
    for name in ("models.py", "client.py", "study.py"):
        (tmp_path / name).write_text("raise SystemExit('mine ran')")
    done = python(tmp_path, "-m", "server", "init", "lab", "--address", "localhost:8443")
    assert done.returncode == 0, done.stderr
