"""Whether a study meets the site's terms."""

from client.federation.membership.holdout import SubjectSplit
from client.federation.membership.home import Home
from client.federation.privacy.ledger import Ledger
from fedeeg.errors import InputError
from models.registry import MODELS
from models.weights import live_weights
from study import starting_point
from study.global_model import base_of, network_of
from study.messages import Order, Refusal, RefusedError, fits
from study.query_schema import Proposal, kind_of
from study.schema import Privacy, Study


def require_policy(home: Home, study: Proposal) -> None:
    try:
        policy, privacy, federation = home.policy, study.privacy, study.federation
    except InputError as error:
        raise RefusedError(Refusal.POLICY, str(error)) from error
    unmet = {
        "differential privacy": policy.needs_privacy and not privacy,
        f"the unit {policy.unit}": privacy and policy.unit not in (None, privacy.unit),
        "secure aggregation": policy.require_secure_aggregation
        and not federation.secure_aggregation,
        f"groups of at least {policy.min_group} sites": federation.secure_aggregation
        and federation.min_group < policy.min_group,
    }
    if wanted := [what for what, lacking in unmet.items() if lacking]:
        raise RefusedError(
            Refusal.POLICY,
            f"{home.path / 'policy.toml'} asks for {' and '.join(wanted)}, which this "
            f"{kind_of(study).lower()} lacks.",
        )
    partners = (privacy.honest_sites or 1) - 1 if isinstance(privacy, Privacy) else 0
    if partners > policy.honest_partners:
        raise RefusedError(
            Refusal.POLICY,
            f"This study shares its noise, and counts on {partners} other sites in each sum to add "
            f"theirs. If you will count on as many, set honest_partners = {partners} in "
            f"{home.path / 'policy.toml'}. It is {policy.honest_partners} now.",
        )
    if isinstance(study, Study) and (study.model.package or study.model.name not in MODELS):
        _require_network(study)
    if isinstance(study, Study) and study.model.tune != "all":
        _require_base(study)
    Ledger(home).require_room(study)


def _require_network(study: Study) -> None:
    """That this very package is installed, and that its network passes this site's own trials."""
    try:
        network_of(study)
    except InputError as error:
        raise RefusedError(Refusal.NETWORK, str(error)) from error


def _require_base(study: Study) -> None:
    """The coordinator's word is not taken for whether it fits, or for what it has seen."""
    try:
        start = base_of(study)
        assert start
        starting_point.require_fit(study, start)
        network_of(study)
    except InputError as error:
        raise RefusedError(Refusal.BASE, str(error)) from error


def require_subjects(home: Home, split: SubjectSplit) -> None:
    if (count := split.counted) < (least := home.policy.min_subjects):
        why = (
            " Unless the study is masked, a class with fewer people than that is left out."
            * bool(split.withheld)
        )
        raise RefusedError(
            Refusal.DATA,
            f"This study would train on {count} people here, and min_subjects in "
            f"{home.path / 'policy.toml'} is {least}.{why}",
        )


def require_fit(order: Order) -> None:
    if not fits(order.weights, live_weights(network_of(order.study))):
        raise RefusedError(Refusal.MESSAGE, "The order's weights do not fit the study's model.")


def shares_scores(home: Home, study: Study, held_out: int) -> bool:
    protected = study.privacy or study.federation.secure_aggregation
    return home.policy.share_scores and held_out >= 2 and not protected
