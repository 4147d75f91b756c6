"""A query's files as format 1 wrote them, from generated recordings. Never regenerate them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from client.federation.membership.approvals import Approvals
from client.federation.membership.home import Home
from client.federation.privacy.answers import Answers
from client.federation.privacy.ledger import Ledger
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
