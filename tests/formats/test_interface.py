"""What was written against a release keeps working. interface-1 holds its examples and options."""

import importlib
import subprocess
import sys
from pathlib import Path

import pytest
import typer

RELEASED = Path(__file__).parent / "interface-1"
CHECKS = {
    "development.txt": "assert probabilities.shape == (20, 2) and issubclass(InputError, ValueError)",
    "notebook.txt": "assert len(frame) == 18\nfrom client.eeg.formats.read import read_raw",
}


@pytest.mark.parametrize("name", CHECKS)
def test_the_released_examples_run_unchanged(name, tmp_path):
    (tmp_path / "example.py").write_text(
        f"{(RELEASED / name).read_text('utf-8')}\n{CHECKS[name]}", "utf-8"
    )
    subprocess.run([sys.executable, "example.py"], cwd=tmp_path, check=True)


def test_the_released_commands_and_options_exist():
    for line in (RELEASED / "commands.txt").read_text().splitlines():
        (program, *names), released = (part.split() for part in line.split(":"))
        command = typer.main.get_command(importlib.import_module(f"{program}.cli").app)
        for name in names:
            command = command.commands[name]
        present = {
            flag if one.param_type_name == "option" else f"<{place}>"
            for place, one in enumerate(command.params)
            for flag in one.opts + one.secondary_opts
        }
        assert set(released) <= present, line
