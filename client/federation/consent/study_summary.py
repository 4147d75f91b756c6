"""A study and the site's privacy budget, in words for whoever has to approve."""

import math
import textwrap

from client.federation.consent import diagnosis_summary
from client.federation.membership import peers
from client.federation.membership.approvals import Approvals
from client.federation.membership.holdout import SubjectSplit
from client.federation.membership.home import Home
from client.federation.privacy.ledger import Ledger
from client.federation.privacy.policy_checks import shares_scores
from fedeeg.errors import abridge
from models.registry import build_model
from models.weights import live_weights
from study.privacy.accounting import rounded_up
from study.query_schema import Budget, kind_of
from study.schema import SHORT_HASH, Privacy, Study

NEVER_LEAVES = "Recordings, file names, subject ids, and the text of any error."
MASKING_LEAVES = "The keys and key shares that masking needs, and which sites this one trusts."
CHANGING_YOUR_MIND = {
    "Changing your mind": [
        "You can withdraw at any time. What has left by then cannot be taken back."
    ]
}


def summary(home: Home, study: Study, split: SubjectSplit) -> str:
    signal, invitation = study.signal, home.invitation
    sections = {
        f"Study {study.hash[:SHORT_HASH]}, for {invitation.federation} at {invitation.address}": [
            f"It trains {study.model.name} to tell apart: {abridge(map(repr, study.classes))}.",
            f"It reads {len(signal.channels)} channels at {signal.sfreq:g} Hz, in windows of "
            f"{signal.window:g} s.",
            f"Here {len(split.training)} people would train it, and {len(split.held_out)} "
            "would be held out to judge it.",
            *diagnosis_summary.about(home, study, split),
        ],
        "What leaves this site": _leaves(home, study, split),
        "What never does": [NEVER_LEAVES],
        "What others can learn": [*_guarantee(study, split), _masking(home, study)],
        **({"What it costs": [cost(home, study.hash, study.privacy)]} if study.privacy else {}),
        **CHANGING_YOUR_MIND,
    }
    return bulleted(sections)


def bulleted(sections: dict[str, list[str]]) -> str:
    bullet = textwrap.TextWrapper(96, initial_indent="- ", subsequent_indent="  ").fill
    return "\n\n".join("\n".join([title, *map(bullet, texts)]) for title, texts in sections.items())


def _leaves(home: Home, study: Study, split: SubjectSplit) -> list[str]:
    size = sum(weight.numel() for weight in live_weights(build_model(study.spec)).values())
    counted = "people" if study.level == "subject" else "windows"
    update = f"In each of {study.federation.rounds} rounds, the model's {size:,} weights after " + (
        "training here with noise. No count, loss or score goes with them."
        if study.privacy
        else f"training here, the number of {counted} trained on, and the mean training loss."
    )
    updates = [*[update] * (not study.from_sums), *diagnosis_summary.leaves(home, study)]
    if study.federation.secure_aggregation:
        updates[-1] += " All of it is masked."
    leaves = [
        *updates,
        f"This site's name, {home.name}, and a number for the reason if it refuses.",
    ]
    if study.federation.secure_aggregation:
        leaves.append(MASKING_LEAVES)
    if study.federation.validation:
        leaves.append("In each round, the shared model's accuracy on two or more people set aside.")
    if shares_scores(home, study, len(split.held_out)):
        leaves.append(
            "At the end, how many people were held out, the mean and spread of the shared model's "
            "accuracy on them, and the mean for this site's own model."
        )
    return leaves


def _guarantee(study: Study, split: SubjectSplit) -> list[str]:
    if study.from_sums and not study.privacy:
        return [diagnosis_summary.revealed(study)]
    if not (privacy := study.privacy):
        return [
            "There is no differential privacy. Weights can reveal something of the data behind "
            "them, such as whether a known person took part."
        ]
    window = f"{study.signal.window:g} s window"
    what = "person's recordings were" if privacy.unit == "subject" else f"{window} was"
    texts = [promise(privacy, what, whole="study")]
    if privacy.unit == "window":
        texts.append(
            f"This protects one {window}, NOT a person, who has many. Whether someone took part "
            "may still show."
            + " A quarter of each person's windows align the others, and are not protected."
            * (study.signal.alignment != "none")
        )
    elif privacy.delta * len(split.training) > 0.1:
        texts.append("Delta is large for this many people: it should be far below one in as many.")
    return texts


def promise(privacy: Privacy | Budget, what: str, *, whole: str) -> str:
    # The best guess between two equally likely cases under (epsilon, delta).
    sure = privacy.delta + (1 - privacy.delta) / (1 + math.exp(-privacy.epsilon))
    return (
        f"Differential privacy with epsilon {privacy.epsilon:g} and delta {privacy.delta:g} per "
        f"{privacy.unit}, for the whole {whole}. Someone who knows all the other data, and has to "
        f"guess at even odds whether one {what} used, is right at most "
        f"{math.ceil(10_000 * sure) / 100:g}% of the time, against 50% by chance."
        + " That is a weak promise: it rules out little more than certainty."
        * (sure > 0.99)
    )


def _masking(home: Home, study: Study) -> str:
    if not study.federation.secure_aggregation:
        sent = "sums" if study.from_sums else "weights"
        return f"The coordinator sees this site's own {sent}. Every site gets the shared model."
    least = study.federation.min_group
    return (
        f"In each round the coordinator sees only a sum over at least {least} sites. Every site "
        f"gets the shared model. {trusted_sites(home, least)}"
        + " A dishonest coordinator can still isolate your update by comparing sums."
        * (not study.privacy)
    )


def trusted_sites(home: Home, least: int) -> str:
    names = [peer.site for peer in peers.trusted(home)]
    few = " That is too few: add others with python -m client trust." * (len(names) + 1 < least)
    return f"Sites that you trust to be in it: {abridge(names) or 'none'}.{few}"


def cost(home: Home, own: str, privacy: Privacy | Budget) -> str:
    before, _ = Ledger(home).total(privacy.unit, without=own)
    cap = home.policy.max_epsilon
    return (
        f"Epsilon adds up over studies. Per {privacy.unit}, others have spent {rounded_up(before)} "
        f"here, and this one makes it {rounded_up(before + privacy.epsilon)}"
        + (f" of your lifetime cap of {cap:g}." if cap else ". Your policy sets no cap.")
        + " Earlier studies without this protection may have revealed more, and are not counted."
        * any(other.unit != privacy.unit for other in Ledger(home).spending().values())
    )


def budget_lines(home: Home) -> list[str]:
    ledger, policy = Ledger(home), home.policy
    studies, lines = ledger.spending(), []
    kinds = {offer.hash: kind_of(offer.study) for offer in Approvals(home).listed()}
    for study, own in studies.items():
        price = f"epsilon {rounded_up(own.epsilon)} and delta {own.delta:g} per {own.unit}"
        price = price if own.unit else "without differential privacy"
        kind = kinds.get(study, "Study")
        sent = "answered" if kind == "Query" else f"{own.rounds} updates"
        lines.append(f"{kind} {study[:SHORT_HASH]}: {sent}, {price}.")
    units = {own.unit for own in studies.values()}
    for unit in sorted(filter(None, units | {policy.unit})):
        epsilon, delta = ledger.total(unit)
        lines.append(f"Spent per {unit}: epsilon {rounded_up(epsilon)}, delta {delta:g}.")
        if policy.max_epsilon and unit == policy.unit:
            left = math.floor(100 * max(policy.max_epsilon - epsilon, 0)) / 100
            lines.append(
                f"Remaining: epsilon {left:g} of {policy.max_epsilon:g}, delta "
                f"{max(policy.max_delta - delta, 0):g} of {policy.max_delta:g}."
            )
    if not policy.max_epsilon:
        lines.append(f"{'' if studies else 'Nothing has been spent. '}policy.toml sets no cap.")
    if len(units | ({policy.unit} - {None})) > 1:
        lines.append("Each total covers its own studies only. The others may have revealed more.")
    return lines
