import json

import numpy as np
import pytest
from rich.console import Console
from typer.testing import CliRunner

from fedeeg.errors import InputError
from sim.cli import app
from sim.evaluation.protocols import make_folds
from sim.reproduce.leaky import as_published
from sim.reproduce.papers import secnn_lstm
from sim.reproduce.request import Request
from sim.reproduce.runs import leak_and_federation, read_once, three_ways
from sim.run import prepare


def write_bonn(folder, each=4):
    """Each set has a rhythm of its own."""
    rng = np.random.default_rng(0)
    for label, name in enumerate("ZONFS"):
        for number in range(1, each + 1):
            wave = 60 * np.sin(np.arange(4097) * 0.3 * (label + 1)) + rng.normal(0, 5, 4097)
            np.savetxt(folder / f"{name}{number:03}.txt", wave, fmt="%d")


def test_both_networks_learn_three_ways(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="holds no bonn files"):
        secnn_lstm.PAPER.detect(str(tmp_path))
    write_bonn(tmp_path)
    quick = secnn_lstm.QUICK | {"training": {"batch_size": 12}}
    monkeypatch.setattr(secnn_lstm, "QUICK", quick | {"federation": {"rounds": 3, "average": 1}})
    options = ["--quick", "--sites", "2", "--jobs", "1", "--out", str(tmp_path / "out")]
    ran = CliRunner().invoke(app, ["reproduce", "secnn-lstm", "--data", str(tmp_path), *options])
    assert ran.exit_code == 0, ran.output
    found = json.loads((tmp_path / "out/reproduction.json").read_text())
    rows = found["tables"][0]["rows"]
    assert [(row[0], row[1]["share"]) for row in rows[:2]] == [*secnn_lstm.PUBLISHED.values()]
    assert min(cell["share"] for row in rows for cell in row[2:] if cell) > 0.4  # chance is 0.2
    assert (tmp_path / "out" / found["figures"][0]["file"]).exists() and not found["stand_in"]


def test_the_published_split_mixes_subjects_and_the_sound_one_does_not(make_study):
    study = make_study()
    experiment, _, sites = prepare(study)
    subjects = experiment.windows.subjects

    def on_both_sides(fold):
        trained = np.concatenate(list(fold.train.values()))
        assert sorted([*trained, *fold.test]) == list(range(len(subjects)))
        return len(set(subjects[trained]) & set(subjects[fold.test]))

    assert set(map(on_both_sides, as_published(experiment, sites))) == {8}
    assert set(
        map(on_both_sides, make_folds(study, study.simulation, experiment.windows, sites))
    ) == {0}


def test_a_shuffled_fold_that_misses_some_recordings_is_paired_on_the_rest(tmp_path):
    write_bonn(tmp_path)
    request = Request(dataset="bonn", data=str(tmp_path), out=tmp_path / "out", sites=2, jobs=1, console=Console(quiet=True))  # fmt: skip
    tables = {"model": {"name": "tangent"}, "signal": {"window": 10.0, "step": 10.0}, "federation": {"rounds": 1}, "simulation": {"folds": 2}}  # fmt: skip
    runs = three_ways(request, read_once(request, tables)[0], tables, once=True)
    assert len(runs.arms["as-published"]["subjects"]) < len(runs.arms["sound"]["subjects"])
    assert all(abs(float(gain.split()[0])) <= 100 for gain in leak_and_federation(runs))
