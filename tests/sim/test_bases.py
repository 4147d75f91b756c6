"""Bases: the default ones, those that `pretrain` makes, and what a study may do with them."""

import json
import shutil
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import safetensors.torch
import tomli_w
import torch
from typer.testing import CliRunner

from client.learning.alignment import aligned_inputs
from client.learning.training import model_with, predict
from cohorts import write_person
from fedeeg.errors import InputError
from models.bases import DEFAULTS, open_base
from models.file import load_model
from models.registry import build_model
from models.spec import ModelSpec
from models.tuning import Tuned, whole_of
from models.weights import get_weights, set_weights
from recordings import INSIGHT
from sim.cli import app
from sim.pretrain.generated import generated
from sim.pretrain.training import loss
from sim.run import run_study
from sim.studies import load_study
from study.defaults import merge, read_study
from study.file import to_toml
from study.global_model import initial_weights

QUICK = {
    "simulation": {
        "dataset": "synthetic",
        "synthetic_subjects": 8,
        "sites": 2,
        "protocol": "holdout",
        "folds": 2,
        "arms": ["federated"],
    }
}
BRAINAMP = "Fp1 Fp2 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8 TP9 CP5 CP1 CP2 CP6 TP10 P7 P3 Pz P4 P8 PO9 O1 Oz O2 PO10".split()


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FEDEEG_CACHE", str(tmp_path / "cache"))


def study_of(name="secnn-lstm", **tables):
    return load_study(None, merge(QUICK, {"model": {"name": name}}, tables))


def sim(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return " ".join(result.output.split())


def pretext_loss(name, weights, channels, x):
    spec = ModelSpec(name=name, preset="base-pairs", channels=channels, sfreq=128, n_times=x.shape[2], classes=("a", "b"))  # fmt: skip
    network = build_model(spec).eval()
    set_weights(network, get_weights(network) | weights)
    with torch.no_grad():
        return loss(network, x).item()


@pytest.mark.parametrize("name", DEFAULTS)
def test_a_default_base_has_seen_nobody_and_reads_any_montage(name):
    base = open_base(DEFAULTS[name])
    assert (base.about.public, base.about.subjects, base.about.recordings) == (True, {}, [])
    x = torch.randn(8, 32, 256, generator=torch.Generator().manual_seed(0)).cumsum(2)
    x += 4 * torch.sin(torch.arange(256) * torch.rand(8, 32, 1, generator=torch.manual_seed(0)))
    for channels in (("Cz",), INSIGHT, BRAINAMP):
        own = x[:, : len(channels)]
        trained, random = (pretext_loss(name, w, tuple(channels), own) for w in (base.weights, {}))
        assert trained < random / 3


@pytest.mark.parametrize("name", DEFAULTS)
@pytest.mark.parametrize("privacy", [None, {"epsilon": 20.0}], ids=["plain", "private"])
def test_a_network_fine_tunes_its_base_with_no_more_options(name, privacy, tmp_path):
    study = study_of(name, privacy=privacy)
    results = run_study(study, tmp_path, jobs=1)
    base, saved = open_base(DEFAULTS[name]), load_model(tmp_path / "model.safetensors")
    assert results["base"]["sha256"] == saved.origin["base"]["sha256"] == base.sha256
    assert results["arms"]["federated"]["before_adaptation"]["balanced_accuracy"] > 0.58
    assert base.sha256 in study.shared_json()
    assert list(initial_weights(study, "f")) == ["classifier.weight", "classifier.bias"]
    torch.testing.assert_close({key: saved.weights[key] for key in base.weights}, base.weights)


@pytest.mark.parametrize("private", [False, True], ids=["plain", "private"])
@pytest.mark.parametrize(("name", "tune"), [("camnn", "last"), ("cnn3d", "all")])
def test_only_the_chosen_part_changes(name, tune, private, tmp_path):
    privacy = {"epsilon": 8.0} if private else None
    study = study_of(name, model={"tune": tune}, federation={"rounds": 1}, privacy=privacy)
    run_study(study, tmp_path, jobs=1)
    before, after = open_base(DEFAULTS[name]).weights, load_model(tmp_path / "model.safetensors")
    changed = {key for key in before if not torch.equal(before[key], after.weights[key])}
    assert changed <= set(initial_weights(study, "f")) and len(changed) > 5
    assert ("stem.weight" in changed) == (tune == "all")
    assert any("running" in key for key in changed) != private


@pytest.mark.parametrize("tune", ["head", "last"])
def test_cached_outputs_give_what_the_whole_network_gives(tune):
    study = study_of("camnn", model={"tune": tune}, signal={"alignment": "none"})
    weights = initial_weights(study, "f")
    weights["classifier.weight"] = torch.randn(weights["classifier.weight"].shape)
    model, x = model_with(study, weights, "cpu"), torch.randn(5, 8, 256).numpy()
    inputs = aligned_inputs(model, x, None)
    assert isinstance(model, Tuned) and inputs.ndim != 3
    whole = build_model(study.spec)
    set_weights(whole, open_base(DEFAULTS["camnn"]).weights | weights)
    np.testing.assert_allclose(predict(model, inputs), predict(whole, x), atol=1e-5)
    assert get_weights(whole_of(model)).keys() == get_weights(whole).keys()


def test_a_frozen_base_runs_once_for_each_window_whatever_the_folds(tmp_path, monkeypatch):
    seen, frozen = [], Tuned.frozen
    monkeypatch.setattr(Tuned, "frozen", lambda self, x: seen.append(len(x)) or frozen(self, x))
    simulation = {"protocol": "loso", "folds": None, "arms": ["federated", "local"]}
    study = study_of(simulation=simulation, federation={"rounds": 2})
    subjects = run_study(study, tmp_path, jobs=1)["arms"]["local"]["subjects"]
    assert sum(seen) == 1 + sum(own["windows"] for own in subjects.values())  # one shows the shape


@pytest.mark.parametrize(
    ("stated", "has_base"),
    [
        ({}, False),
        ({"format": 1, "privacy": {"epsilon": 8.0}}, False),
        ({"format": 2}, True),
        ({"model": {"tune": "head"}}, True),
        ({"format": 2, "model": {"base": "none"}}, False),
        ({"format": 2, "model": {"preset": "spatial"}}, False),
        ({"format": 2, "training": {"random_phase": True}}, False),
        ({"format": 2, "signal": {"sfreq": 200.0}}, False),
        ({"format": 2, "signal": {"window": 0.25, "step": 0.25}}, False),
    ],
)
def test_a_file_gets_a_base_only_if_it_is_new_and_asks_for_nothing_else(tmp_path, stated, has_base):
    path, tables = (
        tmp_path / "study.toml",
        {"classes": ["rest", "task"], "model": {"name": "camnn"}},
    )
    path.write_text(tomli_w.dumps(merge(tables, {"signal": {"channels": ["F3", "F4"]}}, stated)))
    studies = [read_study(path), load_study(path, QUICK)]
    path.write_text(to_toml(studies[1]))
    assert load_study(path) == studies[1] and read_study(path).model == studies[0].model
    studies.append(load_study(path, {"federation": {"secure_aggregation": True}}))
    assert [bool(study.model.base) for study in studies] == [has_base] * 3


@pytest.mark.parametrize(
    "flags",
    [
        {"model": {"name": "cnn3d"}},
        {"model": {"name": "tangent"}},
        {"model": {"base": "none"}},
        {"model": {"tune": "last"}},
        {"privacy": {"epsilon": 8.0}},
    ],
)
def test_options_change_a_written_study_as_they_would_a_new_one(tmp_path, flags):
    (tmp_path / "study.toml").write_text(to_toml(study_of()))
    moved, new = load_study(tmp_path / "study.toml", flags), study_of(**flags)
    assert moved.model_copy(update={"format": new.format}) == new


def test_pretraining_learns_and_repeats(tmp_path):
    for name, steps in (("a", 150), ("b", 150), ("random", 0)):
        sim("pretrain", "--model", "cnn3d", "--steps", steps, "--out", tmp_path / name)
    first, second, random = (open_base(tmp_path / name) for name in ("a", "b", "random"))
    batches = list(islice(generated(99), 7))
    trained, untrained = (
        sum(pretext_loss("cnn3d", base.weights, *batch) for batch in batches)
        for base in (first, random)
    )
    assert first.sha256 == second.sha256 and trained < untrained / 2
    assert "exists" in sim("pretrain", "--model", "cnn3d", "--out", tmp_path / "a", status=2)
    with pytest.raises(InputError, match="is a pretrained base"):
        load_model(tmp_path / "a" / "base.safetensors")


def test_a_study_does_not_test_on_a_data_sets_people_whom_its_base_saw(tmp_path):
    everyone = sorted(run_study(study_of(), tmp_path / "run", jobs=1)["sites"]["site-1"])
    options = ["--model", "secnn-lstm", "--dataset", "synthetic", "--steps", 4]
    sim("pretrain", *options, "--subjects", everyone[0], "--out", tmp_path / "base")

    def tested_on(subject):
        simulation = {"folds": None, "test_subjects": [subject]}
        return study_of(model={"start_from": str(tmp_path / "base")}, simulation=simulation)

    with pytest.raises(InputError, match=f"trained on {everyone[0]}, so testing"):
        run_study(tested_on(everyone[0]), tmp_path / "leaky", jobs=1)
    assert "1 subjects of the data set synthetic" in " ".join(
        run_study(tested_on(everyone[1]), tmp_path / "sound", jobs=1)["notes"]
    )


def test_a_base_from_an_unlabelled_folder_knows_its_recordings_and_is_not_public(tmp_path):
    write_person(tmp_path / "archive" / "x.edf", 0, 0)
    base = ["--model", "camnn", "--data", tmp_path / "archive", "--out", tmp_path / "base"]
    assert "protect it" in sim("pretrain", *base, "--steps", 4)
    entries = ""
    for n in range(4):
        for label in (0, 1):
            write_person(tmp_path / "site" / f"P{n}-{label}.edf", 2 * n + label, 25 * label)
            entries += (
                f'[[recordings]]\nfile = "P{n}-{label}.edf"\nsubject = "P{n}"\nclass = "c{label}"\n'
            )
    (tmp_path / "site" / "site.toml").write_text(entries)
    (tmp_path / "other.toml").write_text('[signal]\nband = [2, 30]\nchannels = ["T7", "Pz"]')
    run = ["run", tmp_path / "other.toml", "--dataset", "folder", "--data", tmp_path / "site"]
    run += ["--start-from", tmp_path / "base", "--sites", 2, "--protocol", "holdout", "--jobs", 1]
    run += ["--out", tmp_path / "run", "--test-subjects"]
    assert "trained on P0, so testing on them would leak" in sim(*run, "P0", status=2)
    assert "--public-base" in sim(*run, "P1", "--epsilon", 8, status=2)
    sim(*run, "P1", "--epsilon", 8, "--public-base")
    assert json.loads((tmp_path / "run" / "results.json").read_text())["base"]["public"] is False


def test_a_saved_model_with_batch_norm_is_fine_tuned_privately_by_its_head(make_study, tmp_path):
    first = make_study(**QUICK, model={"name": "camnn"}, federation={"rounds": 1})
    run_study(first, tmp_path / "first", jobs=1)
    model = {"start_from": str(tmp_path / "first" / "model.safetensors")}
    study = load_study(None, QUICK | {"model": model, "privacy": {"epsilon": 8.0}})
    run_study(study, tmp_path / "second", jobs=1)
    before, after = (load_model(tmp_path / n / "model.safetensors") for n in ("first", "second"))
    changed = {k for k, value in before.weights.items() if not torch.equal(value, after.weights[k])}
    assert changed == {"classifier.weight", "classifier.bias"}


def flipped(path):
    content = bytearray(path.read_bytes())
    content[-100] ^= 1
    path.write_bytes(content)


def without_a_layer(path):
    base = open_base(path)
    weights = {key: value for key, value in base.weights.items() if "lstm" not in key}
    path.write_bytes(replace(base, weights=weights).to_bytes())


@pytest.mark.parametrize(
    ("spoil", "tables", "why"),
    [
        (flipped, {}, "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), {}, "is damaged"),
        (lambda path: path.write_text("<html>"), {}, "is damaged"),
        (without_a_layer, {}, "lacks layers"),
        (None, {"model": {"name": "camnn"}}, "model.name = 'secnn-lstm'"),
        (None, {"model": {"base": "0" * 64}}, "not the file that this study was written for"),
        (None, {"signal": {"sfreq": 100.0}}, "signal.sfreq = 128"),
        (None, {"signal": {"window": 0.25, "step": 0.25}}, "at least 64 samples"),
        (None, {"training": {"random_phase": True}}, "trains on features"),
        (None, {"model": {"tune": "all"}, "privacy": {"epsilon": 1.0, "unit": "window"}}, "only the head"),
    ],
)  # fmt: skip
def test_a_base_that_is_damaged_or_does_not_fit_is_named(tmp_path, spoil, tables, why):
    path = shutil.copy(DEFAULTS["secnn-lstm"], tmp_path / "own.safetensors")
    if spoil:
        spoil(path)
    with pytest.raises(InputError, match=why):
        study = load_study(None, merge(QUICK, {"model": {"start_from": str(path)}}, tables))
        run_study(study, tmp_path / "run", jobs=1)


def test_a_resnet_under_its_publishers_names_becomes_the_papers_encoder(tmp_path):
    """The reference is the ResNet's definition, written out on the file's own names."""
    shapes, width = {"conv1": (64, 3, 7, 7), "bn1": 64}, 64
    for stage, block in np.ndindex(4, 2):
        name, new = f"layer{stage + 1}.{block}", 64 * 2**stage
        shapes |= {f"{name}.conv1": (new, width, 3, 3), f"{name}.conv2": (new, new, 3, 3)}
        shapes |= {f"{name}.bn1": new, f"{name}.bn2": new}
        if new != width:
            shapes |= {f"{name}.downsample.0": (new, width, 1, 1), f"{name}.downsample.1": new}
        width = new
    theirs = {"fc.weight": torch.zeros(1000, 512), "bn1.num_batches_tracked": torch.tensor(1)}
    for name, shape in shapes.items():
        keys = ("running_mean", "running_var", "weight", "bias") if isinstance(shape, int) else ()
        theirs |= {f"{name}.{key}": torch.rand(shape) + 0.5 * ("var" in key) for key in keys}
        theirs |= {} if keys else {f"{name}.weight": torch.randn(shape) / np.prod(shape[1:]) ** 0.5}
    safetensors.torch.save_file(theirs, tmp_path / "resnet.safetensors")
    options = ["pretrain", "--model", "camnn", "--out", tmp_path / "base", "--imagenet"]
    assert "holds no ResNet" in sim(*options, DEFAULTS["camnn"], status=2)
    assert "ResNet-18" in sim(*options, tmp_path / "resnet.safetensors")

    def layer(x, conv, norm, stride=1):
        weight = theirs[f"{conv}.weight"]
        x = torch.conv2d(x, weight, None, stride, weight.shape[-1] // 2)
        keys = ("running_mean", "running_var", "weight", "bias")
        return torch.nn.functional.batch_norm(x, *(theirs[f"{norm}.{key}"] for key in keys))

    image = torch.randn(1, 1, 64, 64)
    x = torch.max_pool2d(layer(image.expand(1, 3, -1, -1), "conv1", "bn1", 2).relu(), 3, 2, 1)
    for stage, block in np.ndindex(4, 2):
        name, stride = f"layer{stage + 1}.{block}", 2 if stage and not block else 1
        y = layer(layer(x, f"{name}.conv1", f"{name}.bn1", stride).relu(), f"{name}.conv2", f"{name}.bn2")  # fmt: skip
        x = layer(x, f"{name}.downsample.0", f"{name}.downsample.1", 2) if stride == 2 else x
        x = (x + y).relu()
    study = study_of("camnn", model={"start_from": str(tmp_path / "base")})
    model = model_with(study, initial_weights(study, "f"), "cpu")
    assert (study.model.preset, study.model.tune) == ("paper-18", "last")
    torch.testing.assert_close(model.whole.encoder(image), x, rtol=1e-3, atol=1e-2)


def test_a_sites_data_is_remembered_through_further_training(make_study, tmp_path):
    default = open_base(DEFAULTS["camnn"])
    about = default.about.model_copy(update={"public": False, "saw": "a ward's folder"})
    (start := tmp_path / "base.safetensors").write_bytes(replace(default, about=about).to_bytes())
    for name, tune in (("first", "head"), ("second", "all")):
        model = {"start_from": str(start), "tune": tune}
        run_study(study_of("camnn", model=model, federation={"rounds": 1}), tmp_path / name, jobs=1)
        start = tmp_path / name
        with pytest.raises(InputError, match="before that a ward's folder, which"):
            study_of("camnn", model={"start_from": str(start)}, privacy={"epsilon": 8.0})


@pytest.mark.parametrize(
    "tables",
    [
        {"model": {"start_from": 3}},
        {"model": {"preset": ["a"]}},
        {"model": {"base": "default"}},
        {"signal": {"window": np.inf}},
        {"signal": {"window": np.nan}},
    ],
)
def test_a_wrong_value_beside_a_base_is_named(tables):
    [(table, [key])] = tables.items()
    with pytest.raises(InputError, match=f"{table}.{key}"):
        study_of(**tables)
