"""A query's files as format 1 wrote them, from generated recordings. Never regenerate them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from client.federation.local_data import LocalData, recordings_in
from client.federation.membership.approvals import Approvals
from client.federation.membership.home import Home
from client.federation.privacy.answers import Answers
from client.federation.privacy.ledger import Ledger
from parties import write_cued
from study.audit import DamagedError
from study.messages import RefusedError
from study.query.results import aggregates
from study.query_schema import read_query

FOLDER = Path(__file__).parent / "query-1"
EXACT = "10263c57ae303f7027e7eab2c149e10544d0b1295d20f61e789f3a6ebfa88fba"
PRIVATE = "07c8342b27dbafab188e44ab299491f5f1a2ccc45781dfda12f2fc1fb5805bc5"


def test_a_query_keeps_its_hash_its_approval_and_the_meaning_of_its_sums(tmp_path):
    home, query = (
        Home(shutil.copytree(FOLDER, tmp_path / "site")),
        read_query(FOLDER / "query.toml"),
    )
    assert query.hash == EXACT
    assert {offer.hash for offer in Approvals(home).listed() if offer.approved} == {EXACT, PRIVATE}
    assert Ledger(home).total("subject") == pytest.approx((2, 1e-5), rel=0.01)
    sums = Answers(home, people=None, version=lambda: "e62c5832682191b96208").sums(query)
    found, then = aggregates(query, sums), json.loads((FOLDER / "results.json").read_text())
    theta = then["groups"]["target"]["measures"]["theta"]["mean"]
    assert found["groups"]["target"]["measures"]["theta"]["mean"] == pytest.approx(theta)
    np.testing.assert_allclose(found["lda"]["weights"], then["lda"]["weights"])


def test_an_answer_of_format_1_still_guards_its_people(tmp_path):
    home = Home(shutil.copytree(FOLDER, tmp_path / "site"))
    for subject in (1, 2, 3, 4):
        write_cued(home.folder, subject, seconds=14)
    answers = LocalData(home, recordings_in(home)).answers
    query = read_query(FOLDER / "query.toml")
    assert answers.sums(query)[0, 0] == 3  # as it was sent, although the program has changed
    with pytest.raises(RefusedError, match="fewer than 3 people apart"):
        answers.sums(query.model_copy(update={"seed": 99}))


@pytest.mark.parametrize("moved", [False, True], ids=["another site's", "old, with no audit log"])
def test_a_wrong_ledger_beside_records_of_format_1_is_noticed(tmp_path, moved):
    home = Home(shutil.copytree(FOLDER, tmp_path / "site"))
    lines = home.ledger.path.read_bytes().splitlines(keepends=True)
    for file in [*home.path.glob("ledger.*"), *(home.path.glob("audit.*") if moved else ())]:
        file.unlink()
    if moved:
        home.ledger.path.write_bytes(lines[0])
    for entry in () if moved else map(json.loads, lines):
        details = {key: entry[key] for key in entry.keys() - {"event", "time", "previous", "hash"}}
        home.ledger.append(entry["event"], **details)
    with pytest.raises(DamagedError, match="not this site's latest"):
        Ledger(home).spending()
