import io
import json
import pickle
import runpy
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from flwr.serverapp.strategy import FedAdam, FedMedian
from rich.console import Console

import fedeeg
from fedeeg import InputError
from notebooks import EACH, Normed, arrays, data, loss, run
from sim.execution import workers
from sim.notebook.fingerprint import fingerprint
from sim.run import LOG

KFOLD = {"protocol": "kfold"}


def test_it_writes_what_the_command_does(make_study, tmp_path):
    simulation = {"protocol": "holdout", "folds": 2, "arms": ["federated"], "synthetic_subjects": 4}
    fedeeg.run_study(make_study(simulation=simulation), tmp_path / "command", jobs=1)
    run("synthetic", simulation=simulation, out=tmp_path / "python")
    for name in ("report.html", "results.json", "subjects.csv", "study.toml", "model.safetensors"):
        assert (tmp_path / "python" / name).read_bytes() == (tmp_path / "command" / name).read_bytes()  # fmt: skip


@pytest.mark.parametrize("more", [{"privacy": {"epsilon": 8}}, {"model": Normed}], ids=["private", "own"])  # fmt: skip
def test_the_saved_model_gives_the_scores_and_the_files_say_what_they_lack(more, tmp_path):
    frame = run(data(), strategy=FedMedian, out=str(tmp_path), **more)
    model = fedeeg.load_model(tmp_path / "model.safetensors", more.get("model")).build()
    (signals, labels, subjects), losses = arrays(), []
    for own in (subjects == name for name in frame.subject):
        found = fedeeg.predict(model, fedeeg.model_inputs(model, signals[own], signals[own]))
        losses.append(-np.log(found[np.arange(EACH), labels[own]]).mean())
    assert np.mean(losses) == pytest.approx(loss(frame), abs=1e-4)
    assert json.loads((tmp_path / "results.json").read_bytes()) == frame.attrs["results"]
    assert "strategy." in (tmp_path / "study.toml").read_text("utf-8").splitlines()[0]
    assert "fedeeg-sim run" not in (tmp_path / "report.html").read_text("utf-8")


def test_a_saved_model_that_is_applied_wrongly_says_how(tmp_path):
    run(data(), model=Normed, signal={"alignment": "none"}, out=tmp_path)
    saved, signals = fedeeg.load_model(tmp_path / "model.safetensors", Normed), arrays()[0]
    model = saved.build()
    aligned = replace(saved, preprocessing=saved.preprocessing | {"alignment": "euclidean"}).build()
    assert fedeeg.predict(model, signals).shape == (len(signals), 2)  # in float64
    for words, slip in {
        r"\.build\(\)": lambda: fedeeg.predict(saved, signals),
        "cannot take these": lambda: fedeeg.predict(model, "a.edf"),
        r"\(windows, 8, samples\)": lambda: fedeeg.model_inputs(model, signals[0], None),
        "in volts": lambda: fedeeg.model_inputs(model, signals * 1e-6, None),
        "as reference": lambda: fedeeg.model_inputs(aligned, signals, None),
        "no model file": lambda: fedeeg.load_model(saved),
        "what load_study gives": lambda: fedeeg.run_study("study.toml", tmp_path),
        "path or None": lambda: fedeeg.load_study({"seed": 1}),
    }.items():
        with pytest.raises(InputError, match=words):
            slip()


def test_an_interrupted_run_resumes_to_the_same_result(tmp_path, monkeypatch):
    tables, run_arm, ran = {"model": Normed, "strategy": FedAdam, "simulation": KFOLD}, workers.run_arm, []  # fmt: skip

    def interrupted(experiment, fold, *more):
        ran.append(fold.name)
        if len(ran) == 2:
            raise KeyboardInterrupt
        return run_arm(experiment, fold, *more)

    whole = run(data(), **tables)
    monkeypatch.setattr(workers, "run_arm", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(data(), out=tmp_path, **tables)
    resumed = run(data(), out=tmp_path, **tables)
    assert ran == ["fold-1", "fold-2", "fold-2"] and resumed.attrs == whole.attrs


def test_nothing_is_reused_for_other_data_or_code(tmp_path):
    def reuses(given=None, **more):
        said = io.StringIO()
        run(given or data(), out=tmp_path, console=Console(file=said), **more)
        return "Reusing" in said.getvalue()

    def late(steps):
        class Late(Normed):
            def forward(self, x):
                return super().forward(x) * (2 if len(x) == steps else 1)

        return Late

    assert not reuses() and reuses()
    assert not reuses(replace(data(), labels=1 - data().labels))
    assert not reuses(strategy=FedAdam(eta=0.1)) and not reuses(strategy=FedAdam(eta=0.2))
    assert not reuses(model=late(24)) and not reuses(model=late(25)) and reuses(model=late(24))
    assert not reuses(adapt=lambda network, inputs: None)
    lock = threading.Lock()
    assert not any(reuses(adapt=lambda network, inputs: lock.locked() or None) for _ in range(2))


CELL = """
import functools, numpy as np, torch
RATE, TABLE, NAMES = 0.1, np.ones(3), {"a", "b"}
def helper(x, power=2): return x ** power * RATE
class Base(torch.nn.Module):
    size = 4
    @property
    def width(self): return self.size + 1
class Net(Base):
    def __init__(self):
        super().__init__()
        self.register_buffer("mask", torch.ones(2))
    @torch.no_grad()
    def forward(self, x): return [helper(v) * TABLE for v in x if v in NAMES]
made = functools.partial(lambda net, n: net, Net(), n=7)
"""


@pytest.mark.parametrize(
    "edit",
    ["0.1>0.2", "ones(3)>zeros(3)", "power=2>power=3", "x **>x *", "size = 4>size = 5", "+ 1>+ 2", "ones(2)>zeros(2)", "* TABLE>/ TABLE", '"b">"c"', "n=7>n=8"],
)  # fmt: skip
def test_any_edit_of_a_cell_changes_its_fingerprint_and_running_it_again_does_not(edit):
    def of(cell):
        exec(cell, names := {"__name__": "__main__"})
        return fingerprint(names["made"])

    assert of(CELL) == of(f"# A remark.\n{CELL}") != of(CELL.replace(*edit.split(">"))) is not None


def test_a_notebook_shows_a_table_and_a_plot_and_the_frame_stays_a_frame(caplog, monkeypatch):
    monkeypatch.setattr(LOG, "propagate", True)
    labels, subjects = [None, *data().labels[1:]], np.strings.add(data().subjects, "<b>")
    frame = run(replace(data(), labels=labels, subjects=subjects), simulation={"arms": ["federated", "local"]})  # fmt: skip
    page, score = frame._repr_html_(), frame.attrs["results"]["arms"]["local"]["balanced_accuracy"]
    assert f"<th>local</th><td>{score:.1%}" in page and '<img src="data:image/svg' in page
    assert "without a label" in page and "without a label" in caplog.text
    assert f"{frame.subject[0][:2]}&lt;b&gt;" in page and frame.subject[0] not in page
    assert isinstance(frame, pd.DataFrame) and "<img" not in frame.head(1)._repr_html_()
    assert pickle.loads(pickle.dumps(frame))._repr_html_() == page


def test_an_own_method_gets_a_fresh_network_and_one_persons_windows_in_no_telling_order():
    seen = []

    def backwards(network, inputs):
        seen.append((network.classifier.weight.detach().clone(), inputs))
        with torch.no_grad():
            for parameter in network.classifier.parameters():
                parameter.neg_()

    frame = run(data(), model=Normed, adapt=backwards, signal={"alignment": "none"})
    arm, (signals, _, subjects) = frame.attrs["results"]["arms"]["federated"], arrays()
    assert arm["balanced_accuracy"] == pytest.approx(1 - arm["before_adaptation"]["balanced_accuracy"])  # fmt: skip
    assert set(frame.target_data) == {"unlabelled"} and seen[0][0].equal(seen[1][0])
    for (_, inputs), name in zip(seen, frame.subject, strict=True):
        given, own = inputs[:, 0, 0].tolist(), signals[subjects == name, 0, 0].astype("f4").tolist()
        assert given != own and sorted(given) == sorted(own)


@pytest.mark.parametrize(
    ("adapt", "tables", "words"),
    [
        ("self_training", {}, "function of two arguments"),
        (lambda network, inputs, labels: None, {}, "function of two arguments"),
        (lambda network, inputs: network(inputs), {}, "change the network in place"),
        (lambda network, inputs: network.head, {}, r"adapt failed at line \d+"),
        (lambda network, inputs: torch.nn.LazyLinear(5), {}, "logit for each class"),
        (lambda network, inputs: None, {"simulation": {"protocol": "adaptive"}}, "without labels"),
    ],
)
def test_a_faulty_method_is_explained(adapt, tables, words):
    with pytest.raises(InputError, match=words):
        run(data(), adapt=adapt, **tables)


def test_an_instance_with_a_constrained_layer_can_be_compared():
    layer = torch.nn.utils.parametrizations.weight_norm(torch.nn.Linear(2, 2))
    before = fingerprint(layer)
    assert before and before == fingerprint(layer)
    layer.parametrizations.weight.original0.data += 1
    assert before != fingerprint(layer)


def test_a_method_gets_the_users_own_network_and_may_replace_its_layers():
    def backwards(network, inputs):
        assert isinstance(network, Normed) and network.norm.running_mean.any()
        network.classifier = torch.nn.Sequential(network.classifier, torch.nn.Softmin(dim=1))

    arm = run(data(), model=Normed, adapt=backwards).attrs["results"]["arms"]["federated"]
    assert arm["auc"] == pytest.approx(1 - run(data(), model=Normed).attrs["results"]["arms"]["federated"]["auc"])  # fmt: skip


def test_the_example_compares_a_new_method_on_the_same_folds(monkeypatch, capsys):
    folds, evaluate = [], fedeeg.evaluate

    def watched(*arguments, **more):
        frame = evaluate(*arguments, **more, federation={"rounds": 2})
        folds.append(frame.attrs["results"]["folds"])
        return frame

    monkeypatch.setitem(vars(fedeeg), "evaluate", watched)
    monkeypatch.setattr("sys.argv", ["new_adaptation.py"])
    script = Path(__file__).parents[3] / "examples" / "new_adaptation.py"
    scores = runpy.run_path(str(script), run_name="__main__")["scores"]
    assert len(folds) == 4 and all(one == folds[0] for one in folds) and scores.shape == (8, 4)
    assert not scores["information maximisation"].equals(scores["alignment"])
    assert "synthetic data" in capsys.readouterr().out
