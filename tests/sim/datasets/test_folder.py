import json
import shutil

import numpy as np
import pytest
from typer.testing import CliRunner

import recordings as files
from client.eeg.channels import positions
from models.file import load_model
from recordings import CAP, EPOC, INSIGHT, spikes
from sim.cli import app


def brain(names, sfreq, seed):
    """30 s of rest with strong alpha over the left temple, then 30 s of task without."""
    time = np.arange(60 * sfreq) / sfreq
    nearness = np.exp(3 * (np.array([positions()[name] for name in names]) @ positions()["T7"] - 1))
    alpha = 25 * np.sin(2 * np.pi * (9 + seed % 3) * time) * (time < 30)
    return (files.eeg(len(names), len(time), seed) + nearness[:, None] * alpha).round()


@pytest.fixture
def sites(tmp_path):
    """Three devices, and three ways to label. Each site has its own subjects 001 to 003."""
    root = tmp_path / "sites"
    school, clinic, lab = (root / name for name in ("school", "clinic", "lab"))
    for folder in (school, clinic, lab):
        folder.mkdir(parents=True)
    for n in (1, 2, 3):
        markers = {
            "MarkerIndex": spikes(7680, {0: 1, 3840: 2}),
            "MarkerValueInt": spikes(7680, {0: 11, 3840: 12}),
        }
        files.emotiv_pro(school / f"00{n}.csv", brain(INSIGHT, 128, n), **markers)
        files.emotiv_edf(clinic / f"p{n}.edf", brain(EPOC, 128, 10 + n), EPOC)
        files.brainvision(lab / f"00{n}.vhdr", brain(CAP, 500, 20 + n), CAP, 500)
    everyone = '[[recordings]]\nfile = "*"\nsubject = "{stem}"\n'
    (school / "site.toml").write_text('[markers]\n11 = "rest"\n12 = "task"\n' + everyone)
    (lab / "site.toml").write_text(
        everyone + 'ranges = [{end = 30, class = "rest"}, {start = 30, class = "task"}]'
    )
    (clinic / "site.toml").write_text('sheet = "labels.csv"')
    rows = "".join(f"p{n};00{n};Rest;0;30\np{n};00{n};Task;30;60\n" for n in (1, 2, 3))
    (clinic / "labels.csv").write_text("File;Subject;Class;Start;End\n" + rows, encoding="utf-16")
    return root


def simulate(data, out, *more, status=0):
    arguments = ["run", "--dataset", "folder", "--data", data, "--out", out, "--jobs", "1", *more]
    result = CliRunner().invoke(app, list(map(str, arguments)))
    assert result.exit_code == status, result.output
    return result.output, None if status else json.loads((out / "results.json").read_text())


def test_insight_csv_epoc_edf_and_brainvision_train_one_model(sites, tmp_path):
    (tmp_path / "study.toml").write_text(
        f'classes = ["rest", "task"]\n[signal]\nchannels = {INSIGHT}'
    )
    out = tmp_path / "out"
    _, results = simulate(
        sites, out, tmp_path / "study.toml", "--protocol", "holdout", "--folds", "3"
    )
    federated = results["arms"]["federated"]
    assert results["sites"] == {
        s: [f"{s}/00{n}" for n in (1, 2, 3)] for s in ("clinic", "lab", "school")
    }
    assert [site["balanced_accuracy"] > 0.9 for site in federated["sites"].values()] == [True] * 3
    assert "clinic interpolated Pz in 3 of its 3 recordings." in results["notes"]
    assert load_model(out / "model.safetensors").origin["subjects"] == {}
    written = [path.read_bytes() for path in out.rglob("*") if path.is_file()]
    assert not any(s.encode() in text for text in written for s in (files.PERSON, files.SERIAL))
    start = ["--start-from", out / "model.safetensors"]
    assert "would leak" in simulate(sites, tmp_path / "again", *start, status=2)[0]


def test_flags_alone_use_the_shared_channels_and_one_folder_gives_virtual_sites(sites, tmp_path):
    study = simulate(sites, sites / "out", "--rounds", "1")[1]["study"]
    assert (study["classes"], study["signal"]["channels"]) == (
        ["rest", "task"],
        ["AF3", "T7", "T8", "AF4"],
    )
    assert simulate(sites, sites / "out", sites / "out/study.toml")[1]["study"] == study
    results = simulate(sites / "lab", tmp_path / "one", "--sites", "2", "--rounds", "1")[1]
    assert list(results["sites"]) == ["site-1", "site-2"]


def test_mistakes_across_sites_are_explained(sites, tmp_path):
    def error(*more):
        return simulate(sites, tmp_path / "out", *more, status=2)[0]

    assert "holds 3 sites" in error("--sites", "2")
    shutil.copy(sites / "clinic/p1.edf", sites / "lab/004.edf")
    assert "lab/004.edf is the same recording as clinic/p1.edf" in error()
    (sites / "lab/site.toml").unlink()
    assert "lab has no site.toml" in error()


def test_epoc_relax_trains_as_real_sites_and_its_dead_channel_is_reported(real_data, tmp_path):
    ranges = '[{end = 60, class = "relaxed"}, {start = 120, end = 180, class = "eyes closed"}]'
    for n, subject in enumerate(sorted((real_data / "epoc-relax").iterdir())):
        site = tmp_path / "sites" / "abc"[n % 3]
        (site / subject.name).mkdir(parents=True)
        shutil.copyfile(next(subject.iterdir()), site / subject.name / "eeg.edf")
        (site / "site.toml").write_text(
            f'[[recordings]]\nfile = "*"\nsubject = "{{folder}}"\nranges = {ranges}'
        )
    output, results = simulate(tmp_path / "sites", tmp_path / "out", "--folds", "2")
    assert "P8 is dead" in output
    assert "a interpolated P8 in 4 of its 4 recordings." in results["notes"]
    assert len(results["arms"]["federated"]["subjects"]) == 12
