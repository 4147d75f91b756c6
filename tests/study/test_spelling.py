"""Fixed choices in any letter case, and files in a code page."""

import re

import pytest

from client.federation.membership.policy import Policy
from models.networks.bases import PRESETS
from models.registry import MODELS
from sim.datasets.registry import DATASETS
from sim.studies import load_study
from study.network.enrolment import read_flat_toml
from study.query_schema import read_query

STUDIES = [
    """[model]\nname = "camnn"\npreset = "paper"\nnorm = "group"\nbase = "none"
    [federation]\nstrategy = "fedprox"\n[signal]\nband = "none"\n[adaptation]\ncalibration = "causal"
    [simulation]\ndataset = "synthetic"\nprotocol = "holdout"\narms = ["pooled", "local"]""",
    """format = 2\nlevel = "subject"\n[model]\nname = "tangent"
    [privacy]\nunit = "subject"\nepsilon = 5\n[simulation]\ndataset = "synthetic" """,
]


def saved(folder, text, encoding="utf-8"):
    (folder / "a.toml").write_text(text, encoding)
    return folder / "a.toml"


@pytest.mark.parametrize("text", STUDIES, ids=["task", "private"])
def test_letter_case_changes_neither_a_study_nor_its_hash(tmp_path, text):
    plain = load_study(saved(tmp_path, text))
    upper = re.sub('".*?"', lambda word: word[0].upper(), text)
    study = load_study(saved(tmp_path, f"# Zoë's\n{upper}", "cp1252"))
    assert (study, study.hash) == (plain, plain.hash)


def test_registered_names_are_in_lower_case():
    names = [*MODELS, *DATASETS, *PRESETS, *(p for model in MODELS.values() for p in model.presets)]
    assert names == [name.lower() for name in names]


def test_policies_and_queries_take_any_case_and_keep_their_own_words(tmp_path):
    assert read_flat_toml(saved(tmp_path, 'unit = "Subject"'), Policy).unit == "subject"
    text = '[analysis]\nchannels = ["Cz"]\nconditions = ["Events"]\ntrials = "CLASSES"'
    analysis = read_query(saved(tmp_path, text + "\nmeasures = []")).analysis
    assert (analysis.trials, analysis.conditions) == ("classes", ["Events"])


def test_the_tables_given_in_python_take_any_letter_case_too(make_study):
    upper = make_study(model={"name": "Tangent"}, federation={"strategy": "FEDPROX"})
    assert upper == make_study(federation={"strategy": "fedprox"})
