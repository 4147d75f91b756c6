"""A base that real sites fine-tune privately, from their devices' own files, and then use."""

import json
import shutil

import numpy as np
import pandas as pd
from rich.console import Console

from cohorts import person
from gates import grid_of, send, set_policy
from models.bases import DEFAULTS, Base, open_base
from parties import Lab, command
from recordings import INSIGHT, brainvision, emotiv_pro
from sim.pretrain.run import run_pretrain
from study import messages
from study.messages import Refusal

STUDY = {
    "format": 2,
    "classes": ["rest", "task"],
    "signal": {"channels": INSIGHT},
    "model": {"name": "cnn3d"},
    "federation": {"rounds": 1},
}
RANGES = 'ranges = [{ end = 20, class = "rest" }, { start = 20, class = "task" }]'


def write_pupil(path, seed):
    path.parent.mkdir(exist_ok=True)
    signal = np.hstack([person(seed, effect, seconds=20) for effect in (0, 40)])
    if path.suffix == ".csv":
        return emotiv_pro(path, signal)
    return brainvision(path, signal, INSIGHT)


def write_school(folder, ending, first):
    for n in range(first, first + 5):
        write_pupil(folder / f"P{n}{ending}", n)
    entry = f'[[recordings]]\nfile = "*{ending}"\nsubject = "{{stem}}"\n{RANGES}'
    (folder / "site.toml").write_text(entry)
    return folder


def test_sites_fine_tune_a_base_privately_and_the_model_predicts_streams_and_exports(tmp_path):
    with Lab(tmp_path) as lab:
        for name, ending, first in (("Emotiv", ".csv", 10), ("BrainAmp", ".vhdr", 20)):
            home = lab.join(name, write_school(tmp_path / name, ending, first))
            set_policy(home, "held_out = 0.0\nrequire_dp = true")
            lab.start_site(name)
        path, study = lab.study(**STUDY, privacy={"epsilon": 30.0})
        process = lab.start(path)
        assert process.wait(240) == 0, process.said()

    model = home.path / "results" / study.hash[:16] / "model.safetensors"
    assert model.read_bytes() == (lab.results(study) / "model.safetensors").read_bytes()
    [sent] = [e["fields"] for e in home.audit.read() if e["event"] == "sent" and "round" in e]
    assert sum(field["bytes"] for field in sent.values()) < 2000  # only the head's sums

    write_pupil(new := tmp_path / "new" / "N.vhdr", 99)
    command("site", "predict", model, new, "--out", tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv")
    assert (table["label"] == np.where(table["onset"] < 19, "rest", "task")).mean() > 0.7
    own = ["personalise", model, new, "--unlabelled", "--out", tmp_path / "own.safetensors"]
    command("site", *own)
    command(
        "site", "live", own[-1], "--replay", new, "--speed", 1000, "--out", tmp_path / "live.csv"
    )
    assert (pd.read_csv(tmp_path / "live.csv")["label"] == table["label"]).mean() > 0.7
    command("site", "export", model, "--out", tmp_path / "onnx")  # it checks itself against PyTorch
    assert study.model.base in (tmp_path / "onnx" / "model-card.md").read_text("utf-8")
    assert len(json.loads((tmp_path / "onnx" / "preprocessing.json").read_text("utf-8"))["inputs"]["whitener"]["first_and_last_bins"]) == 6  # fmt: skip


def test_a_site_needs_the_very_base_and_judges_it_by_its_own_record(tmp_path, monkeypatch):
    default = open_base(DEFAULTS["cnn3d"])
    about = default.about.model_copy(update={"public": False, "saw": "a site's folder"})
    (file := tmp_path / "base.safetensors").write_bytes(Base(about=about, weights=default.weights).to_bytes())  # fmt: skip
    monkeypatch.setenv("FEDEEG_CACHE", str(tmp_path / "cache"))
    with Lab(tmp_path) as lab:
        home = lab.join("School", write_school(tmp_path / "school", ".vhdr", 1))
        model = {"start_from": str(file), "public_base": True}
        _, study = lab.study(**STUDY | {"model": model}, privacy={"epsilon": 8.0}, approve=[])

    def offered(study, *options, status=0):
        assert (
            send(grid_of([home]), messages.QUERY, messages.pack_study(study)) == Refusal.UNAPPROVED
        )
        said = command(
            "site", "approve", home.folder, "--hash", study.hash, *options, status=status
        )
        return " ".join(said.split())

    assert "--base FILE" in offered(study, status=2)
    assert "is not the base" in offered(study, "--base", DEFAULTS["cnn3d"], status=2)
    unsaid = study.model_copy(
        update={"model": study.model.model_copy(update={"public_base": False})}
    )
    assert "privacy does not cover" in offered(unsaid, "--base", file, status=2)
    assert "has seen a site's folder. Privacy does not cover" in offered(study)
    shutil.rmtree(tmp_path / "cache")
    assert send(grid_of([home]), messages.QUERY, messages.pack_study(study)) == Refusal.BASE


def test_a_site_approves_a_file_with_its_base_and_holds_out_nobody_whom_that_saw(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("FEDEEG_CACHE", str(tmp_path / "cache"))
    with Lab(tmp_path) as lab:
        home = lab.join("School", write_school(tmp_path / "school", ".vhdr", 1))
        file = run_pretrain(
            "cnn3d", tmp_path / "base", data=home.folder, steps=2, console=Console()
        )
        path, study = lab.study(**STUDY | {"model": {"start_from": str(file)}}, approve=[])
    sent, approve = (
        file.rename(tmp_path / "sent"),
        ["approve", home.folder, path, "--hash", study.hash],
    )
    assert "--base" in command("site", *approve, status=2)
    assert "0 would be held out" in " ".join(command("site", *approve, "--base", sent).split())
