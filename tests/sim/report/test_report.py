import base64
import copy
import csv
import re
from xml.etree import ElementTree

import pytest

from parties import Page, browse
from sim.report.wording import verdict
from sim.run import run_study

SCRIPT = "<script>document.title='run'</script>"
FORMULA = "=1+1 $\\x$ 医院"


@pytest.fixture(scope="module")
def run(make_study, tmp_path_factory):
    subjects = [f"synthetic-0{number}" for number in range(1, 9)]
    study = make_study(
        simulation={"sites": {SCRIPT: subjects[:4], FORMULA: subjects[4:]}, "folds": 2}
    )
    out = tmp_path_factory.mktemp("report")
    return out, run_study(study, out, jobs=1)


def test_page_is_self_contained_and_shows_the_results(run):
    out, results = run
    page = Page((out / "report.html").read_text("utf-8"))
    links = [found[key] for _, found in page.tags for key in ("src", "href") if key in found]
    assert len(links) == 2
    for link in links:
        figure = ElementTree.fromstring(
            base64.b64decode(link.removeprefix("data:image/svg+xml;base64,"))
        )
        assert "Synthetic data" in figure.itertext()
    assert not re.search(r"url\(|@import", page.text)
    assert (out / "study.toml").read_text("utf-8") in page.text
    for scores in results["arms"].values():
        assert f"{scores['balanced_accuracy']:.1%}" in page.text
        assert f"{scores['auc']:.3f}" in page.text


def test_names_stay_text_in_a_real_browser(run, tmp_path):
    page = browse((run[0] / "report.html").as_uri(), tmp_path)
    assert SCRIPT in page.text
    assert FORMULA in page.text
    assert "script" not in [tag for tag, _ in page.tags]


def test_names_stay_text_in_a_spreadsheet(run):
    with (run[0] / "subjects.csv").open(encoding="utf-8", newline="") as file:
        assert {row["site"] for row in csv.DictReader(file)} == {SCRIPT, "'" + FORMULA}


@pytest.mark.parametrize(
    ("difference", "p", "answer"),
    [
        (0.1, 0.01, "helped"),
        (-0.1, 0.01, "did harm"),
        (0.1, 0.2, "no clear"),
        (0.1, None, "cannot say"),
    ],
)
def test_the_headline_claims_only_what_the_test_supports(run, difference, p, answer):
    results = copy.deepcopy(run[1])
    [local] = [
        c for c in results["comparisons"] if (c["arm"], c["against"]) == ("federated", "local")
    ]
    local.update(difference=difference, p_value_holm=p)
    assert answer in verdict(results)[0]
    assert "cannot say" in verdict(results | {"comparisons": []})[0]


@pytest.mark.parametrize("simulation", [{"sites": 1, "folds": 2}, {"sites": 8, "folds": 4}])
def test_no_verdict_without_a_real_comparison(make_study, tmp_path, simulation):
    assert (
        "cannot say" in verdict(run_study(make_study(simulation=simulation), tmp_path, jobs=1))[0]
    )
