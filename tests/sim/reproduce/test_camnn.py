import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from rich.console import Console
from typer.testing import CliRunner

import recordings as files
from fedeeg.errors import InputError
from models.registry import build_model
from models.spec import ModelSpec
from sim.cli import app
from sim.reproduce import runs
from sim.reproduce.papers.camnn import PAPER, recipe
from sim.reproduce.papers.camnn.attention import attention_maps
from sim.reproduce.papers.camnn.data import as_in_the_paper, three_channels
from sim.reproduce.papers.camnn.erps import find_erps
from sim.reproduce.request import Request, train
from sim.reproduce.runs import gain

MUSE = ("TP9", "AF7", "AF8", "TP10")
ONSETS = np.arange(2, 18, 2)


def request(tmp_path, **changes):
    return replace(Request(dataset="eegmat", data=None, out=tmp_path / "out", sites=2, jobs=1, device="cpu", console=Console(quiet=True)), **changes)  # fmt: skip


def cued(folder, stem, names, conditions, seed):
    """The first condition has 10 µV around 100 ms on the channel AF3 or AF7, and no other does."""
    folder.mkdir(parents=True, exist_ok=True)
    times = np.arange(20 * 256) / 256
    data = np.random.default_rng(seed).normal(0, 2, (len(names), len(times)))
    bumps = sum(np.exp(-(((times - onset - 0.1) / 0.05) ** 4)) for onset in ONSETS[::2])
    data[[name in ("AF3", "AF7") for name in names]] += 10 * bumps
    events = pd.DataFrame({"onset": ONSETS, "duration": 0, "trial_type": conditions * 4})
    events.to_csv(folder / f"{stem}_events.tsv", sep="\t", index=False)
    files.table(folder / f"{stem}_eeg.csv", {"timestamps": 1e9 + times, **dict(zip(names, data, strict=True))})  # fmt: skip


def write_muse(folder):
    for n in range(4):
        cued(folder, f"subject{n}", MUSE, ["valid", "invalid"], n)
    return folder


def write_site(folder, subjects):
    folder.mkdir(parents=True)
    for seed in subjects:
        files.emotiv_pro(folder / f"p{seed}.csv", files.eeg(5, 16 * 128, seed))
    ranges = '[{end = 8, class = "attentive"}, {start = 8, class = "inattentive"}]'
    (folder / "site.toml").write_text(f'[[recordings]]\nfile = "*"\nsubject = "{{stem}}"\nranges = {ranges}')  # fmt: skip
    return folder


def test_own_sites_end_to_end_with_the_erps_beside_them(tmp_path, monkeypatch):
    monkeypatch.setattr(recipe, "QUICK", recipe.Schedule(folds=2, epochs=1))
    trained = []
    monkeypatch.setattr(runs, "train", lambda *a, **k: trained.append(train(*a, **k)) or trained[-1])  # fmt: skip
    write_site(tmp_path / "sites/a", (1, 2))
    write_site(tmp_path / "sites/b", (3, 4))
    write_muse(tmp_path / "muse")
    words = ["reproduce", "camnn", "--quick", "--data", tmp_path / "sites", "--out", tmp_path / "o", "--jobs", 1]  # fmt: skip
    result = CliRunner().invoke(app, list(map(str, words)))
    assert result.exit_code == 0, result.output
    found = json.loads((tmp_path / "o/reproduction.json").read_text())
    assert found["stand_in"] and "attentive against inattentive, on AF3, AF4, Pz" in found["data"]
    assert "2 folds, 1 epochs" in found["schedule"] and "2 sites" in found["schedule"]
    accuracy, _, five, erps = found["tables"]
    assert len(five["rows"]) == 24 and "“attentive”, and" in five["note"]
    assert "muse-cueing" in erps["title"] and len(found["figures"]) == 4

    names = ["camnn", "deepnet", "eegnet", "cnn", "lstm", "rnn"]
    for name, row, sound, leaky in zip(names, accuracy["rows"], trained[::2], trained[1::2], strict=True):  # fmt: skip
        assert sound.results["model"] == leaky.results["model"] == name
        arms = [leaky.results["arms"]["pooled"], *map(sound.results["arms"].get, ("pooled", "federated"))]  # fmt: skip
        assert [cell["share"] for cell in row[2:]] == [arm["balanced_accuracy"] for arm in arms]
        for run, mixes in ((sound, False), (leaky, True)):
            subjects = run.experiment.windows.subjects
            for fold in run.folds:
                seen = subjects[np.concatenate(list(fold.train.values()))]
                assert np.isin(subjects[fold.test], seen).any() == mixes


def test_eegmat_is_cut_to_three_channels_and_windows_apart(tmp_path, write_eegmat):
    asked = request(tmp_path, data=str(write_eegmat(tmp_path / "all/eegmat", 1, 2)))
    write_site(tmp_path / "all/site", [1])
    assert PAPER.detect(asked.data) == PAPER.detect(str(tmp_path / "all")) == "eegmat"
    study = asked.study(as_in_the_paper(asked.study()))
    assert study.signal.channels == ["F3", "F4", "Pz"] and study.classes[1] == "arithmetic"
    assert study.signal.step == study.signal.window and study.target_data == "none"
    (tmp_path / "all/eegmat/site.toml").touch()
    assert PAPER.detect(asked.data) == "folder"
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match="fedeeg-site init"):
        PAPER.detect(str(tmp_path / "empty"))


def test_other_headsets_give_their_nearest_channels():
    assert three_channels(files.EPOC) == ["AF3", "AF4", "P7"]
    assert three_channels(MUSE) == ["AF7", "AF8"]
    with pytest.raises(InputError, match="frontal"):
        three_channels(["F3", "O1", "O2", "Pz"])


def test_only_the_full_schedule_on_a_gpu_takes_the_papers_image(tmp_path):
    for device, quick, preset in (("cuda", False, "paper"), ("cuda", True, "compact"), ("cpu", False, "compact")):  # fmt: skip
        asked = request(tmp_path, device=device, quick=quick)
        assert asked.study(recipe.model_tables("camnn", asked)).model.preset == preset


@pytest.mark.parametrize(("preset", "count", "grid"), [("compact", 17, (1, 8)), ("paper", 1, (22, 22))])  # fmt: skip
def test_the_maps_are_the_weights_that_the_decoder_is_fed_by(preset, count, grid):
    torch.manual_seed(0)
    model = build_model(ModelSpec(name="camnn", preset=preset, channels=("F3", "F4", "Pz"), sfreq=128, n_times=256, classes=("a", "b")))  # fmt: skip
    with torch.no_grad():
        model.score.weight *= 30  # far from an even spread
    features, fed = [], []
    model.encoder.register_forward_hook(lambda _, __, output: features.append(output))
    model.decoder.register_forward_pre_hook(lambda _, inputs: fed.append(inputs[0]))
    maps = attention_maps(model, 20 * torch.randn(count, 3, 256).numpy())
    assert maps.shape == (count, 4, *grid) and not model.score._forward_hooks
    expected = np.einsum("src,wrc->sw", maps[-1], features[-1][-1])
    np.testing.assert_allclose(torch.cat(fed[-4:], dim=1)[-1], expected, rtol=1e-3, atol=1e-5)


def test_a_gain_is_paired_over_subjects():
    def counts(*hits):
        return np.array([[[n, 10 - n], [10 - n, n]] for n in hits])

    # Gains of 10, 20 and 30 points: t(2) = 4.303, and the standard error is 5.77.
    assert gain(counts(9, 4, 8), counts(8, 2, 5)) == "+20.0 (-4.8 to +44.8)"


@pytest.mark.parametrize("own", [False, True])
def test_a_planted_p100_is_found_where_it_is(tmp_path, own):
    folder = tmp_path / "cued"
    if own:
        for n in range(4):
            cued(folder, f"p{n}", files.INSIGHT, ["attentive", "absent"], n)
        (folder / "site.toml").write_text('[[recordings]]\nfile = "*_eeg.csv"\nsubject = "{stem}"')
    [table] = find_erps(
        request(tmp_path, erp_data=str(folder if own else write_muse(folder)))
    ).tables
    planted, *others = table.rows
    assert planted[0] == ("P100 at AF3" if own else "P100 at AF7")
    assert float(planted[3]) == pytest.approx(10, abs=1.5) and "in 1 of" in table.note
    assert all(abs(float(row[3])) < 1 for row in others)
    assert others[-1][0] == ("P200 at Pz" if own else "P200 at TP10")


def test_erps_that_were_not_asked_for_never_stop_a_run(tmp_path):
    blocks = str(write_site(tmp_path / "data", [1]))
    asked = request(tmp_path, data=blocks)
    assert "left out" in (note := find_erps(asked).note) and "--erp-data" in note
    (write_muse(tmp_path / "muse") / "subject0_events.tsv").unlink()
    erps = find_erps(asked)
    assert not erps.figures and "subject0_events.tsv" in erps.note
    (tmp_path / "empty").mkdir()
    for folder, reason in (("muse", "subject0_events.tsv"), ("data", "stimulus onsets"), ("empty", "fedeeg-site init")):  # fmt: skip
        with pytest.raises(InputError, match=reason):
            find_erps(replace(asked, erp_data=str(tmp_path / folder)))
