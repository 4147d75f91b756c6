"""A study and the site's privacy budget, in words for whoever has to approve."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import replace

from client.eeg.cleaning.losses import Loss, loss_warnings
from client.eeg.cleaning.mains import cleaning_in_words
from client.federation.consent import diagnosis_summary
from client.federation.consent.budget import cost
from client.federation.local_data import StudyData
from client.federation.membership import peers
from client.federation.membership.holdout import SubjectSplit
from client.federation.membership.home import Home
from client.federation.privacy.ledger import Ledger, Spending
from client.federation.privacy.policy_checks import shares_scores
from client.learning.training import set_aside
from fedeeg import plugins
from fedeeg.errors import abridge
from fedeeg.formatting import decimal
from fedeeg.text import tidy
from models.bases import find_base
from models.weights import live_weights
from study.global_model import network_of
from study.privacy.accounting import calibrate, rounded_up
from study.privacy.cohort_size import too_small, units_needed
from study.query_schema import Budget
from study.schema import SHORT_HASH, Privacy, Study

Sections = dict[str, list[str]]  # sentences under each heading

_SHOWN_PROBLEMS = 5
NEVER_LEAVES = "Recordings, file names, subject ids, and the text of any error."
MASKING_LEAVES = "The keys and key shares that masking needs, and which sites this one trusts."
CHANGING_YOUR_MIND = {
    "Changing your mind": [
        "You can withdraw at any time. What has left by then cannot be taken back."
    ]
}


def summary(
    home: Home, study: Study, prepared: StudyData, misfits: list[str], losses: Sequence[Loss] = ()
) -> Sections:
    signal, invitation, split = study.signal, home.invitation, prepared.split
    _, aside = set_aside(study, prepared.training, home.name, home.policy.limits)
    validating = len(aside.people) if aside else 0
    return {
        f"Study {study.hash[:SHORT_HASH]}, for {invitation.federation} at {invitation.address}": [
            f"It trains the model named {study.model.name} to tell these classes apart: "
            f"{abridge(map(repr, study.classes))}.",
            *_about_package(study),
            *_about_base(study),
            f"It reads {len(signal.channels)} channels at {signal.sfreq:g} Hz, in windows of "
            f"{signal.window:g} s.",
            *_about_cleaning(study, losses),
            f"Here {len(split.training) - validating} people would train it, "
            + f"{validating} would be set aside to choose its best round, " * bool(validating)
            + f"and {len(split.held_out)} would be held out to judge it.",
            *diagnosis_summary.about(home, study, split),
            *left_out(misfits),
            *_too_small(home, study, prepared),
        ],
        "What leaves this site": _leaves(home, study, split, validating),
        "What never does": [NEVER_LEAVES],
        "What others can learn": [*_guarantee(study, split), _masking(home, study)],
        **({"What it costs": cost(home, study)} if study.privacy else {}),
        **CHANGING_YOUR_MIND,
    }


def _about_cleaning(study: Study, losses: Sequence[Loss]) -> list[str]:
    if not study.signal.clean:
        return []
    dropped = sum(sum(loss.dropped.values()) for loss in losses)
    total = dropped + sum(loss.kept for loss in losses)
    return [
        f"It cleans the signal. {cleaning_in_words(study.signal)} Here {dropped:,} of {total:,} "
        "windows are dropped. No list or count of those leaves this site.",
        *(f"WARNING: {warning}" for warning in loss_warnings(losses)),
    ]


def _about_package(study: Study) -> list[str]:
    if not study.model.package:
        return []
    tried = " On noise, no window affected another's output or what the network stores."
    return [
        f"That network is not fedeeg's. Its code is in the package "
        f"{plugins.in_words(study.model.package)}, which is installed on this machine. The "
        "coordinator sends no code, and this approval holds for no other version."
        + tried
        * bool(study.privacy),
        "All that follows holds only if you can trust that package, since its code runs here.",
    ]


def _about_base(study: Study) -> list[str]:
    if not (sha256 := study.model.base):
        return []
    base, named = find_base(sha256), f"the base {sha256[:SHORT_HASH]}"
    saw = f", which by its own record has seen {tidy(base.about.saw)[:200]}" if base else ""
    tuned = {
        "head": "Only its last layer trains. The rest stays as it is on this machine.",
        "last": "Only its last blocks train. The rest stays as it is on this machine.",
        "all": "All of it trains, so this site cannot check that it really starts there.",
    }
    uncovered = " Privacy does not cover that data." * bool(
        study.privacy and study.model.public_base
    )
    return [f"It starts from {named}{saw}.{uncovered} {tuned[study.model.tune]}"]


def _too_small(home: Home, study: Study, prepared: StudyData) -> list[str]:
    """A site cannot know who else will come, so it goes by its partners."""
    by_window = study.privacy and study.privacy.unit == "window"
    own = len(prepared.training if by_window else prepared.split.training)
    sites = max(len(peers.trusted(home)) + 1, study.federation.min_group)
    if not (own and (warning := too_small(study, own * sites, sites))):
        return []
    return [
        f"{warning} This takes the other sites to be of your size. The study needs about "
        f"{math.ceil((units_needed(study) / own) ** 2):,} such sites, so ask how many will join."
    ]


def left_out(problems: list[str]) -> list[str]:
    advice = (
        "A site with differential privacy takes part with whatever fits, even with nothing, since "
        "to refuse would tell of its people. Mend what you can before you approve."
    )
    shown = [f"WARNING: {text}" for text in problems[:_SHOWN_PROBLEMS]]
    more = f"There are {len(problems) - len(shown)} more. " * (len(problems) > len(shown))
    return [*shown, more + advice] if problems else []


def bulleted(sections: Sections) -> str:
    bullet = textwrap.TextWrapper(96, initial_indent="- ", subsequent_indent="  ").fill
    return "\n\n".join("\n".join([title, *map(bullet, texts)]) for title, texts in sections.items())


def _leaves(home: Home, study: Study, split: SubjectSplit, validating: int) -> list[str]:
    size = sum(weight.numel() for weight in live_weights(network_of(study)).values())
    counted = "people" if study.level == "subject" else "windows"
    update = f"{diagnosis_summary.in_each_round(study)}, " + (
        f"a gradient for the {size:,} weights that train, with a share of the noise."
        if study.shares_noise
        else f"the {size:,} weights that were trained here"
        + (
            " with noise."
            if study.privacy
            else f", the number of {counted} trained on, and the mean training loss."
        )
    )
    update += " No count, loss or score goes with them." * bool(study.privacy)
    updates = [*[update] * (not study.from_sums), *diagnosis_summary.leaves(home, study)]
    if study.federation.secure_aggregation:
        updates[-1] += " All of it is masked."
    sent = Ledger(home).spending().get(study.hash, Spending(unit=None, rounds=0))
    leaves = [
        *updates,
        "No further updates, however often the coordinator asks."
        + f" {sent.rounds} have left already, under an earlier approval." * bool(sent.rounds),
        f"This site's name, {home.name}, and a number for the reason if it refuses.",
    ]
    if study.federation.secure_aggregation:
        leaves.append(MASKING_LEAVES)
    if validating:
        leaves.append(f"In each round, the shared model's accuracy on the {validating} set aside.")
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
    texts = [promise(privacy, what, whole="study"), *_reliance(study, privacy)]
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


def _reliance(study: Study, privacy: Privacy) -> list[str]:
    used, rounds = calibrate(privacy, study.federation.rounds), study.federation.rounds
    if not used.honest_sites:
        return ["This site adds all of its own noise, and so relies on nobody."]
    alone, twice = (
        rounded_up(own.epsilon(rounds, privacy.delta))
        for own in (used.alone, replace(used, noise=used.noise / 2))
    )
    return [
        f"The noise is shared. That epsilon holds if at least {used.honest_sites - 1} other sites "
        f"in each sum add their share and keep it secret. If none does, epsilon is {alone}."
        + f" For a person who is also at one of the other sites, it is {twice}."
        * (privacy.unit == "subject")
    ]


def promise(privacy: Privacy | Budget, what: str, *, whole: str) -> str:
    # The best guess between two equally likely cases under (epsilon, delta).
    sure = privacy.delta + (1 - privacy.delta) / (1 + math.exp(-privacy.epsilon))
    return (
        f"Differential privacy with epsilon {privacy.epsilon:g} and delta {decimal(privacy.delta)} "
        f"per {privacy.unit}, for the whole {whole}. Someone who knows all the other data, and has "
        f"to guess at even odds whether one {what} used, is right at most "
        f"{math.ceil(10_000 * sure) / 100:g}% of the time, against 50% by chance."
        + " That is a weak promise: they could be almost certain."
        * (sure > 0.99)
    )


def _masking(home: Home, study: Study) -> str:
    if not study.federation.secure_aggregation:
        sent = "sums" if study.from_sums else "weights"
        return f"The coordinator sees this site's own {sent}. Every site gets the shared model."
    least = study.federation.min_group
    caveat = (
        "Against a dishonest coordinator, rely on the noise and not on masking."
        if study.privacy
        else "A dishonest coordinator can still isolate your update by comparing sums."
    )
    return (
        f"In each round the coordinator sees only a sum over at least {least} sites. Every site "
        f"gets the shared model. {trusted_sites(home, least)} {caveat}"
    )


def trusted_sites(home: Home, least: int) -> str:
    names = [peer.site for peer in peers.trusted(home)]
    few = " That is too few: confirm the group under Federation, or with fedeeg-site group."
    few *= len(names) + 1 < least
    return f"Sites that you trust to be in it: {abridge(names) or 'none'}.{few}"
