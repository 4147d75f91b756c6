import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.console import Console
from typer.testing import CliRunner

from client.eeg.windows import Windows
from client.learning.device import reproducible
from fedeeg.errors import InputError
from models.networks.attention_rnn import AttentionRNN
from models.spec import ModelSpec
from recordings import edf
from sim.cli import app
from sim.datasets import eegmmidb
from sim.evaluation.experiment import Experiment
from sim.evaluation.protocols import Fold
from sim.reproduce.papers import attention_rnn as recipe
from sim.reproduce.papers.attention_rnn import findings, jobs, samples
from sim.reproduce.papers.attention_rnn.boosting import Boosting
from sim.reproduce.papers.attention_rnn.methods import PROPOSED, Job, fit, haar
from sim.reproduce.papers.attention_rnn.schedule import QUICK
from sim.reproduce.request import Request

TINY = replace(
    QUICK, samples=2400, epochs=2, rounds=4, bins=16, svm_samples=300, sizes=(8,), shares=(0.95,)
)
CHANNELS = ["C3", "Cz", "C4", "Pz", "Fz", "Oz"]


def write_eegmmidb(folder, subjects, runs=(2, 4, 6)):
    """Noise, so whatever is found in it has leaked."""
    for subject in subjects:
        (folder / f"S{subject:03}").mkdir(parents=True, exist_ok=True)
        for run in runs:
            marks = [(4.25 * n, 4.1, f"T{1 + n % 2}") for n in range(4)]
            noise = np.random.default_rng([subject, run]).normal(0, 50, (len(CHANNELS), 17 * 160))
            path = folder / f"S{subject:03}/S{subject:03}R{run:02}.edf"
            edf(path, dict(zip(CHANNELS, noise, strict=True)), 160, annotations=marks)
    return folder


@pytest.fixture
def tiny(monkeypatch):
    monkeypatch.setattr(recipe, "QUICK", TINY)
    monkeypatch.setattr(eegmmidb, "_CHANNELS", " ".join(CHANNELS))


def request_for(data, out, dataset="eegmmidb"):
    console = Console(quiet=True)
    return Request(dataset=dataset, data=str(data), out=out, quick=True, jobs=1, console=console)


def cohort_of(data, dataset="eegmmidb", most=10**6):
    study = request_for(data, data, dataset).study(samples.signal_tables(dataset))
    return samples.sample_cohort(study, study.simulation, most)


@pytest.mark.parametrize("hertz", [0.5, 1.5, 4, 6, 10])
def test_the_filter_is_a_third_order_delta_band_without_delay(hertz):
    wave = np.sin(2 * np.pi * hertz * np.arange(60 * 160) / 160)
    f, low, high = np.tan(np.pi * np.array([hertz, 0.5, 4]) / 160)
    gain = 1 / (1 + ((f**2 - low * high) / (f * (high - low))) ** 6)
    middle = slice(20 * 160, 40 * 160)
    np.testing.assert_allclose(
        samples.delta(4200 + wave, 160)[middle], gain * wave[middle], atol=1e-4
    )


def test_haar_has_its_known_values_and_loses_nothing():
    np.testing.assert_allclose(haar(np.array([[4.0, 2, 5, 5]])), [[8, -2, 2**0.5, 0]])
    for width in (1, 5, 19, 64):
        basis = haar(np.eye(width))
        np.testing.assert_allclose(basis @ basis.T, np.eye(width), atol=1e-12)


def test_a_single_sample_is_encoded_by_the_papers_equations():
    torch.manual_seed(0)
    spec = ModelSpec(name="attention-rnn", preset="paper", channels=tuple(CHANNELS), sfreq=160, n_times=1, classes=("a", "b"))  # fmt: skip
    network, x = AttentionRNN(spec), torch.randn(9, 6, 1)
    outputs, (_, cells) = network.lstm(network.dense(network.norm(x).mT))
    torch.testing.assert_close(network.encode(x), 121 * outputs[:, 0] * cells[0].softmax(dim=1))
    network.attention = False
    torch.testing.assert_close(network.encode(x), outputs[:, 0])


@settings(max_examples=20)
@given(st.lists(st.integers(1, 9), min_size=4, max_size=4), st.integers(1, 3000))
def test_thinning_keeps_every_subjects_classes_and_where_each_sample_came_from(counts, most):
    group, rng = np.repeat(np.arange(4), counts), np.random.default_rng(0)
    windows = Windows(
        signals=rng.normal(size=(len(group), 2, 40)),
        labels=group % 2,
        subjects=(group // 2).astype(str),
        recordings=group.astype(str),
        starts=40 * np.arange(len(group)),
    )
    found, _ = samples.single_samples(windows, 160, most)
    rows, times = np.divmod(found.starts, 40)
    expected = samples.delta(windows.signals, 160)[rows, :, times]
    np.testing.assert_allclose(found.signals[:, :, 0], expected, atol=1e-6)
    assert np.array_equal(2 * found.subjects.astype(int) + found.labels, group[rows])
    assert set(group[rows]) == {0, 1, 2, 3}
    assert (np.diff(found.starts) > 0).all()
    assert len(found) <= most + 4 * 40


def test_sites_that_each_lack_a_class_boost_one_model_of_all():
    rng = np.random.default_rng(0)

    def site(*classes):
        labels = np.resize(classes, 120)
        return np.eye(3)[labels] + rng.normal(0, 0.1, (120, 3)), labels

    sites, (x, y) = [site(0, 1), site(1, 2), site(0, 2)], site(0, 1, 2)
    boosting = Boosting(n_classes=3, rounds=6, bins=16, seed=0)
    together = boosting.federated(sites)
    assert together.num_boosted_rounds() == 6
    assert np.mean(together.inplace_predict(x).argmax(axis=1) == y) > 0.95
    assert np.mean(boosting.federated(sites[:1]).inplace_predict(x).argmax(axis=1) == y) < 0.7
    assert all(boosting.federated(sites).save_raw() == together.save_raw() for _ in range(3))


@pytest.fixture(scope="module")
def planted(make_study):
    """Four subjects whose class shifts a channel, and a fold that tests the last."""
    study = make_study(
        model={"name": "attention-rnn"}, training={"batch_size": 32}, federation={"rounds": 3}
    )
    labels, subjects = np.arange(400) % 2, np.repeat(list("abcd"), 100)
    x = np.random.default_rng(0).normal(size=(400, 8, 1)).astype(np.float32)
    x[:, :3, 0] += 4 * labels[:, None]
    windows = Windows(
        signals=x, labels=labels, subjects=subjects, recordings=subjects, starts=np.arange(400)
    )
    homes = {"a": "north", "b": "north", "c": "south", "d": "south"}
    experiment = Experiment(study=study, simulation=study.simulation, windows=windows, inputs=x, homes=homes, device="cpu")  # fmt: skip
    train = {"north": np.arange(200), "south": np.arange(200, 300)}
    return experiment, Fold(name="fold", train=train, test=np.arange(300, 400))


@pytest.mark.parametrize("method", findings.PUBLISHED)
def test_each_method_learns_and_takes_nothing_from_the_test_subject(planted, method):
    experiment, fold = planted
    x, labels = experiment.inputs.copy(), experiment.windows.labels.copy()
    x[350:], labels[300:] = 1000, 0
    spoiled = replace(experiment, inputs=x, windows=replace(experiment.windows, labels=labels))
    with reproducible():
        first, second = (fit(e, Job(method, fold), TINY, print) for e in (experiment, spoiled))
    assert np.mean(first.probabilities.argmax(axis=1) == experiment.windows.labels[300:]) > 0.9
    assert np.array_equal(first.probabilities[:50], second.probabilities[:50])


def test_boosting_per_site_scores_a_subject_with_their_own_sites_trees(planted):
    experiment, fold = planted
    labels = experiment.windows.labels.copy()
    labels[:200] = 1 - labels[:200]
    contrary = replace(experiment, windows=replace(experiment.windows, labels=labels))
    found = fit(contrary, Job("XGBoost", fold, arm="per-site"), TINY, print)
    assert np.mean(found.probabilities.argmax(axis=1) == labels[300:]) > 0.9


def test_finished_fits_are_reused_unless_damaged_or_of_other_data(planted, tmp_path):
    experiment, fold = planted

    def run(experiment):
        todo = {"one": Job("LDA", fold), "same": Job("LDA", fold)}
        return jobs.run_jobs(request_for(tmp_path, tmp_path), experiment, todo, TINY)["one"]

    first = run(experiment)
    [path] = (tmp_path / "folds").iterdir()
    saved = path.stat().st_ino
    assert run(experiment).seconds == first.seconds
    assert path.stat().st_ino == saved
    path.write_bytes(path.read_bytes()[:-4] + b"junk")
    assert np.array_equal(run(experiment).probabilities, first.probabilities)
    opposite = replace(experiment.windows, labels=1 - experiment.windows.labels)
    assert np.array_equal(
        run(replace(experiment, windows=opposite)).probabilities, 1 - first.probabilities
    )


def test_takes_one_run_of_each_kind_from_the_first_subjects_who_have_all(
    tiny, tmp_path, monkeypatch
):
    monkeypatch.setattr(eegmmidb, "N_SUBJECTS", 2)
    write_eegmmidb(tmp_path, [1], (2, 4))
    write_eegmmidb(tmp_path, [2], (1, 2, 4, 6, 8))
    write_eegmmidb(tmp_path, [3, 4], (2, 8, 14))
    cohort, lone = cohort_of(tmp_path)
    assert " ".join(np.unique(cohort.windows.recordings)).replace(".edf", "") == (
        "S002R02 S002R04 S002R06 S003R02 S003R08 S003R14"
    )
    assert (lone, len(cohort.sites), cohort.notes) == (
        False,
        2,
        ("Left out for lacking a class: S001.",),
    )


def test_without_data_asks_for_three_runs_of_twenty_subjects(tmp_path, monkeypatch):
    def download(url, checksums, folder):
        raise InputError(" ".join(checksums))

    monkeypatch.setattr(eegmmidb, "download", download)
    with pytest.raises(InputError) as asked:
        recipe.reproduce(replace(request_for("", tmp_path), data=None))
    names = [f"S{s:03}/S{s:03}R0{run}.edf" for s in range(1, 21) for run in (2, 4, 6)]
    assert str(asked.value).split() == names


def test_a_lone_subject_is_divided_into_whole_trials(tiny, tmp_path):
    cohort, lone = cohort_of(write_eegmmidb(tmp_path, [1]))
    parts = cohort.windows.subjects.reshape(-1, 640)
    assert lone
    assert (parts == parts[:, :1]).all()
    for part in ("S001 part 1", "S001 part 2"):
        assert set(cohort.windows.labels[cohort.windows.subjects == part]) == set(range(5))
    (tmp_path / "S001/S001R06.edf").rename(tmp_path / "S002R06.edf")
    with pytest.raises(InputError, match=r"No subject in .* has runs of all"):
        cohort_of(tmp_path)


def test_tells_the_data_from_its_files(tmp_path, write_eegmat):
    with pytest.raises(InputError, match="holds no eegmmidb files"):
        recipe.PAPER.detect(str(tmp_path))
    write_eegmat(tmp_path / "arithmetic", 1)
    assert recipe.PAPER.detect(str(tmp_path)) == "eegmat"
    write_eegmmidb(tmp_path / "files", [1], [2])
    assert recipe.PAPER.detect(str(tmp_path)) == recipe.PAPER.detect(None) == "eegmmidb"
    (tmp_path / "arithmetic/site.toml").touch()
    assert recipe.PAPER.detect(str(tmp_path / "arithmetic")) == "folder"


def test_on_noise_only_the_published_split_finds_anything(tiny, tmp_path):
    data, out = write_eegmmidb(tmp_path / "data", range(1, 5)), tmp_path / "out"
    flags = ["--quick", "--data", data, "--out", out, "--jobs", 1, "--sites", 2]
    result = CliRunner().invoke(app, ["reproduce", "attention-rnn", *map(str, flags)])
    assert result.exit_code == 0, result.output
    contents = json.loads((out / "reproduction.json").read_text("utf-8"))
    rows = {
        name: [cell and cell["share"] for cell in cells]
        for name, *cells in contents["tables"][0]["rows"]
    }
    assert sum(None not in row[:3] for row in rows.values()) == 14
    assert rows[PROPOSED][0] == 0.804
    assert rows["RF"][1] > 0.3
    assert all(abs(share - 0.2) < 0.06 for row in rows.values() for share in row[2:] if share)
    assert None not in (rows[name][3] for name in (PROPOSED, findings.PER_SITE, findings.DECODER))
    assert not contents["stand_in"]
    assert len(list(out.glob("figure-*.png"))) == 5
