"""A query in words, for whoever has to approve it."""

from client.federation.consent.budget import cost
from client.federation.consent.study_summary import (
    CHANGING_YOUR_MIND,
    MASKING_LEAVES,
    NEVER_LEAVES,
    Sections,
    left_out,
    promise,
    trusted_sites,
)
from client.federation.membership.home import Home
from client.federation.privacy.answers import Draft
from fedeeg.errors import abridge
from study.query.page import method
from study.query.sums import shape_of
from study.query_schema import Query
from study.schema import SHORT_HASH

_UNCOUNTED = (
    "How many people here fit it is not shown, so that your decision cannot give it away. "
    "The site answers even if nobody does."
)


def query_summary(home: Home, query: Query, draft: Draft) -> Sections:
    invitation = home.invitation
    title = f"Query {query.hash[:SHORT_HASH]}, for {invitation.federation} at {invitation.address}"
    counts = abridge(f"{count} in {group!r}" for group, count in draft.counts.items())
    return {
        title: [
            "It asks once for sums over people, and trains nothing.",
            *method(query.analysis),
            "Its measures are powers in frequency bands, ratios of those, or reaction time.",
            _UNCOUNTED if query.privacy else f"People here who fit it: {counts}.",
            *left_out(draft.problems),
            *(f"{group!r} is held back: {why}." for group, why in draft.withheld.items()),
        ],
        "What leaves this site": _leaves(home, query),
        "What never does": [NEVER_LEAVES],
        "What others can learn": _learnt(home, query, draft),
        **({"What it costs": cost(home, query)} if query.privacy else {}),
        **CHANGING_YOUR_MIND,
    }


def _leaves(home: Home, query: Query) -> list[str]:
    analysis, masked = query.analysis, query.federation.secure_aggregation
    squares = "" if query.privacy else ", and of their squares"
    sums = {
        f"sums of the logarithms of {abridge(analysis.summed)}{squares}": analysis.summed,
        f"sums of people's ERPs at {abridge(analysis.channels)}{squares}": len(analysis.erp_times),
        f"sums of products of {abridge(analysis.lda)}, for a discriminant": analysis.lda,
    }
    parts = ["the number of people", *(text for text, asked in sums.items() if asked)]
    return [
        f"For each group, {shape_of(query)[1]:,} numbers: {'; '.join(parts)}."
        + " All of them have noise added here." * bool(query.privacy)
        + " All of it is masked." * masked,
        f"Only zeros for a group of fewer than {home.policy.min_subjects} people"
        + (", going by its noised count." if query.privacy else "."),
        f"This site's name, {home.name}, and a number for the reason if it refuses.",
        *[MASKING_LEAVES] * masked,
    ]


def _learnt(home: Home, query: Query, draft: Draft) -> list[str]:
    if query.privacy:
        protection = promise(query.privacy, "person's recordings were", whole="query")
    else:
        smallest = min(n for group, n in draft.counts.items() if group not in draft.withheld)
        protection = (
            f"There is no differential privacy. The smallest group has {smallest} people. Someone "
            "who knows all but one of a group learns the last one's values, and a sum can show "
            "whether a known person took part. Several queries together can reveal more than each."
        ) + " So few people's own values can be worked out: raise min_subjects." * (smallest < 3)
    if not query.federation.secure_aggregation:
        return [protection, "The coordinator sees this site's own sums."]
    least = query.federation.min_group
    seen = f"The coordinator sees only the total over at least {least} sites."
    alone = "If only this site has people in a group, that total is its own."
    return [protection, f"{seen} {alone} {trusted_sites(home, least)}"]
