"""The federated query between virtual sites, in this process."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np

from client.analysis.people import Person, sums_of
from client.federation.app import Site, client_app
from client.federation.privacy.masking import Respondent
from client.learning.examples import Examples
from fedeeg.aliases import Json
from server.query_app import Total, query_app
from sim.datasets.base import home_sites, site_names
from sim.evaluation.sites import deal
from sim.grid import InProcessGrid
from sim.reproduce.papers.spectral.cohort import Participants
from sim.reproduce.reproduction import Cell, Table
from study.messages import Refusal, RefusedError
from study.network.identity import new_key, public_pem
from study.query.results import aggregates
from study.query_schema import Masking, Query
from study.schema import Study
from study.seeds import derive_seed


def homes_of(cohort: Participants, count: int, seed: int) -> list[str]:
    """Each member's site."""
    numbers = [str(n) for n in range(len(cohort.members))]
    count = min(count, len(numbers))
    groups = deal(dict.fromkeys(numbers, ()), count, seed=derive_seed(seed, "sites"))
    dealt = home_sites(dict(zip(site_names(count), groups, strict=True)))
    return [member.site or dealt[n] for n, member in zip(numbers, cohort.members, strict=True)]


def by_site(people: Iterable[tuple[str, Person]]) -> dict[str, list[Person]]:
    sites = defaultdict(list)
    for site, person in people:
        sites[site].append(person)
    return sites


def _untrained(study: Study) -> Examples:
    raise RefusedError(Refusal.DATA, "This site only answers queries.")


def federated(query: Query, sites: Mapping[str, Sequence[Person]]) -> Json:
    """The real ClientApp and ServerApp. Virtual sites have no policy, so they hold nothing back."""
    keys = {name: new_key() for name in sites if query.federation.secure_aggregation}
    apps = [
        client_app(
            Site(
                name=name,
                examples=_untrained,
                respondent=Respondent(partial(sums_of, people=people)),
                key=keys.get(name),
                peers=lambda: [public_pem(key) for key in keys.values()],
            )
        )
        for name, people in sites.items()
    ]
    totals: list[Total] = []
    InProcessGrid(apps).serve(query_app(query, totals.append))
    return aggregates(query, totals[0].sums)


def _numbers(found: Json) -> dict[str, np.ndarray]:
    groups, lda = found["groups"].values(), found["lda"]
    return {
        "band powers and features": np.array(
            [m["mean"] for g in groups for m in g["measures"].values()]
        ),
        "grand-average ERPs": np.ravel([erp["mean"] for g in groups for erp in g["erp"].values()]),
        "LDA between conditions": np.append(lda["weights"], lda["intercepts"])
        if lda
        else np.empty(0),
    }


def agreement_table(cohorts: Sequence[Participants], count: int, seed: int) -> Table:
    rows: list[tuple[Cell, ...]] = []
    for cohort in cohorts:
        homes = zip(homes_of(cohort, count, seed), cohort.members, strict=True)
        sites = by_site((home, person) for home, member in homes for person in member.groups)
        plain = Query(analysis=cohort.analysis)
        everyone = [p for own in sites.values() for p in own]
        masked = Query(analysis=cohort.analysis, federation=Masking(secure_aggregation=True))
        queries = [plain, masked] if 3 <= len(sites) <= 32 else [plain]
        answers = [_numbers(federated(query, sites)) for query in queries] if sites else []
        for name, pooled in _numbers(aggregates(plain, sums_of(plain, everyone))).items():
            if len(pooled):
                gaps = [f"{abs(answer[name] - pooled).max():.0e}" for answer in answers]
                rows.append((f"{cohort.name}: {name}", len(pooled), *[*gaps, None][:2]))
    return Table(
        "The federated query against pooling",
        ("Aggregate", "Numbers", "Largest difference", "With secure aggregation"),
        rows,
        "Masking rounds each site's sums to 22 binary places. It is run for 3 to 32 sites.",
    )
