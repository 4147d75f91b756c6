import csv

import numpy as np
import pytest

from cohorts import write_clinic, write_person
from fedeeg import load_study, run_study
from parties import command

GAINS = [[1, 1, 1, 1, 1], [2, 1, 0.6, 1, 1.5], [0.5, 1.5, 1, 1, 0.7]]


def trained(root, gains, **tables):
    for n, own in enumerate(gains):
        write_clinic(root / "sites" / f"site{n}", 6, 6, first=100 * n + 1, gains=own)
    simulation = {
        "dataset": "folder",
        "data": str(root / "sites"),
        "protocol": "holdout",
        "arms": ["federated"],
    }
    results = run_study(load_study(None, {"simulation": simulation} | tables), root / "run", jobs=1)
    return root / "run/model.safetensors", results


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return trained(tmp_path_factory.mktemp("diagnose"), [1, 1])[0]


def predicted(model, *arguments, out):
    said = command("site", "predict", model, *arguments, "--out", out)
    with out.open(newline="", encoding="utf-8") as file:
        return {row["subject"]: row for row in csv.DictReader(file)}, said


def test_one_row_for_each_person_and_none_judged_on_too_little_or_strange_signal(model, tmp_path):
    write_person(tmp_path / "N1_EO.edf", 901, 0)
    write_person(tmp_path / "N1_EC.edf", 902, 0)
    write_person(tmp_path / "N2.edf", 903, 25)
    write_person(tmp_path / "N3.edf", 904, 25, seconds=5)
    write_person(tmp_path / "N4.edf", 905, 0, gains=[1, 1, 6, 1, 1])
    write_person(tmp_path / "N5.edf", 906, 0, seconds=1)
    (tmp_path / "notes.csv").write_text("who,what\nN1,calm")
    for _ in range(2):  # its own result is not taken for a recording
        rows, said = predicted(model, tmp_path, out=tmp_path / "out.csv")
    assert {s: (row["label"], row["unsure"], row["reason"][:10]) for s, row in rows.items()} == {
        "N1": ("control", "False", ""),
        "N2": ("epilepsy", "False", ""),
        "N3": ("", "True", "too short:"),
        "N4": ("", "True", "too unlike"),
        "N5": ("", "True", "no usable "),
    }
    assert rows["N1"]["files"] == "N1_EC.edf; N1_EO.edf" and float(rows["N2"]["p_epilepsy"]) > 0.9
    assert "N3: cannot be judged (too short: 5 s" in said and "equally common" in said


@pytest.mark.parametrize(
    "tables",
    [{}, {"model": {"name": "camnn"}, "federation": {"rounds": 3}}],
    ids=["linear", "network"],
)
def test_predict_gives_what_the_study_scored(tables, tmp_path):
    model, results = trained(tmp_path, [1, 1], **tables)
    rows, said = predicted(model, tmp_path / "sites", "--labelled", out=tmp_path / "out.csv")
    for subject, own in results["arms"]["federated"]["subjects"].items():
        assert float(rows[subject]["p_epilepsy"]) == pytest.approx(
            own["probabilities"][1], abs=1e-4
        )
        assert rows[subject]["true_label"] == own["class"]
    assert "labelled people" in said


def test_a_new_site_centres_a_harmonised_model_without_labels(tmp_path):
    model, results = trained(tmp_path, GAINS)
    assert results["arms"]["federated"]["harmonised"]
    new = write_clinic(tmp_path / "new", 4, 4, first=500, gains=[2, 0.8, 0.7, 1, 1.8])
    (new / "site.toml").unlink()
    (new / "patients.csv").unlink()

    def bias(rows):
        return abs(
            np.mean([np.log(float(r["p_epilepsy"]) / float(r["p_control"])) for r in rows.values()])
        )

    before, said = predicted(model, new, out=tmp_path / "out.csv")
    assert "not centred on yours" in said
    after, said = predicted(model, new, "--calibration", new, out=tmp_path / "out.csv")
    assert "Centred on the 8 people" in said and bias(after) < 0.5 < 1 < bias(before)
    assert [float(row["p_epilepsy"]) > 0.5 for row in after.values()] == [False] * 4 + [True] * 4
    few = command(
        "site",
        "predict",
        model,
        new,
        "--calibration",
        new / "H500_EO.edf",
        "--out",
        tmp_path / "out.csv",
        status=2,
    )
    assert "6 people or more" in few


def test_names_that_may_be_several_people_are_never_joined(model, tmp_path):
    for n in (1, 2):
        write_person(tmp_path / f"in/Ward7_0{n}.edf", 900 + n, 25 * (n - 1))
    assert "--group file" in command(
        "site", "predict", model, tmp_path / "in", "--out", tmp_path / "out.csv", status=2
    )
    rows, _ = predicted(model, tmp_path / "in", "--group", "file", out=tmp_path / "out.csv")
    assert [row["label"] for row in rows.values()] == ["control", "epilepsy"]
    for n, person in enumerate(("aaaaaaab", "aaaaaaac")):
        write_person(tmp_path / f"tuh/{person}_s001_t000.edf", 901 + n, 25 * n)
    rows, _ = predicted(model, tmp_path / "tuh", out=tmp_path / "out.csv")
    assert list(rows) == ["aaaaaaab", "aaaaaaac"]


def test_what_is_about_windows_is_refused_and_the_card_says_what_the_model_is(model, tmp_path):
    file = write_person(tmp_path / "N1.edf", 901, 0)
    for arguments in (
        ("predict", model, file, "--out", tmp_path / "out.csv", "--causal"),
        ("personalise", model, file, "--out", tmp_path / "own.safetensors"),
        ("live", model, "--replay", file),
    ):
        assert "one diagnosis for a whole person" in command("site", *arguments, status=2)
    command("site", "export", model, "--out", tmp_path / "card", "--card-only")
    assert "are calibrated" in next((tmp_path / "card").glob("*.md")).read_text()
