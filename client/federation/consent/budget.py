"""The site's privacy budget, in words."""

import math

from client.federation.membership.approvals import Approvals
from client.federation.membership.home import Home
from client.federation.privacy.ledger import Ledger, Spending
from fedeeg.formatting import decimal
from study.privacy.accounting import rounded_up
from study.query_schema import Proposal, kind_of
from study.schema import SHORT_HASH

_MANY_OFFERS = 3


def cost(home: Home, study: Proposal) -> list[str]:
    if not (privacy := study.privacy):
        return []
    before, _ = Ledger(home).total(privacy.unit, without=study.hash)
    cap, spent = home.policy.max_epsilon, Ledger(home).spending()
    unanswered = {offer.hash for offer in Approvals(home).listed()} - {study.hash, *spent}
    probing = (
        f"The coordinator has offered {len(unanswered)} other studies or queries that sent "
        "nothing. Whether you approve is not protected, so be wary of many that look alike."
    )
    return [
        f"Epsilon adds up over studies. Other studies have spent {rounded_up(before)} per "
        f"{privacy.unit} here, and this one makes it {rounded_up(before + privacy.epsilon)}"
        + (f" of your lifetime cap of {cap:g}." if cap else ". Your policy sets no cap.")
        + " Earlier studies without this protection may have revealed more, and are not counted."
        * any(other.unit != privacy.unit for other in spent.values()),
        *[probing] * (len(unanswered) >= _MANY_OFFERS),
    ]


def budget_lines(home: Home) -> list[str]:
    ledger, policy = Ledger(home), home.policy
    studies = ledger.spending()
    kinds = {offer.hash: kind_of(offer.study) for offer in Approvals(home).listed()}
    lines = [_line(kinds.get(study, "Study"), study, own) for study, own in studies.items()]
    units = {own.unit for own in studies.values()}
    for unit in sorted(filter(None, units | {policy.unit})):
        epsilon, delta = ledger.total(unit)
        alone = sum(own.epsilon_alone for own in studies.values() if own.unit == unit)
        lines.append(
            f"Spent per {unit}: epsilon {rounded_up(epsilon)}, delta {decimal(delta)}."
            + _if_alone(epsilon, alone)
        )
        if policy.max_epsilon and unit == policy.unit:
            left = math.floor(100 * max(policy.max_epsilon - epsilon, 0)) / 100
            lines.append(
                f"Remaining: epsilon {left:g} of {policy.max_epsilon:g}, delta "
                f"{decimal(max(policy.max_delta - delta, 0))} of {decimal(policy.max_delta)}."
            )
    if not policy.max_epsilon:
        lines.append(f"{'' if studies else 'Nothing has been spent. '}Your policy sets no cap.")
    if len(units | ({policy.unit} - {None})) > 1:
        lines.append("Each total covers its own studies only. The others may have revealed more.")
    return lines


def _line(kind: str, study: str, own: Spending) -> str:
    price = f"epsilon {rounded_up(own.epsilon)} and delta {decimal(own.delta)} per {own.unit}"
    price = price if own.unit else "without differential privacy"
    sent = "answered" if kind == "Query" else f"{own.rounds} update{'s' * (own.rounds != 1)}"
    sent += " and the scores on held-out people" * bool(own.scores)
    told = f"{kind} {study[:SHORT_HASH]}: {sent}, {price}."
    return told + _if_alone(own.epsilon, own.epsilon_alone)


def _if_alone(epsilon: float, alone: float) -> str:
    return f" If no other site added its share of the noise, epsilon is {rounded_up(alone)}." * (
        alone > epsilon
    )
