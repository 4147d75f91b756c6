"""What each of Flower's strategies needs of a study and of a round."""

import re
from typing import Any

from flwr.serverapp import strategy as flower
from flwr.serverapp.strategy import Strategy
from flwr.serverapp.strategy.fedopt import FedOpt

from fedeeg.errors import InputError
from study.schema import Study
from study.validation import Tables

_OF_THE_MEAN = (
    flower.FedAvg,
    flower.FedProx,
    flower.FedAvgM,
    flower.FedAdam,
    flower.FedAdagrad,
    flower.FedYogi,
)
_NOISING = (
    flower.DifferentialPrivacyServerSideFixedClipping,
    flower.DifferentialPrivacyServerSideAdaptiveClipping,
)
_OF_EACH_SITE = (
    flower.FedMedian,
    flower.FedTrimmedAvg,
    flower.Krum,
    flower.MultiKrum,
    flower.Bulyan,
    flower.QFedAvg,
    *_NOISING,
)
_TREES = "combines XGBoost's trees, and these sites train weights. Choose another strategy"
_SITE_CLIPPING = (
    "needs sites that clip with Flower's mod, and these do not. Use its server-side form, or "
    "privacy={'epsilon': ...}, under which the sites clip and add the noise"
)
_REFUSED = {
    flower.FedXgbBagging: _TREES,
    flower.FedXgbCyclic: _TREES,
    flower.DifferentialPrivacyClientSideFixedClipping: _SITE_CLIPPING,
    flower.DifferentialPrivacyClientSideAdaptiveClipping: _SITE_CLIPPING,
}
KNOWN = (*_OF_THE_MEAN, *_OF_EACH_SITE, *_REFUSED)
_SIZE_KEY = re.compile("example|sample|size|window")


def layers(strategy: Strategy) -> list[Any]:
    """The strategy, and then those that it wraps."""
    found = [strategy]
    for one in found:
        found += [v for v in vars(one).values() if isinstance(v, Strategy) and v not in found]
    return found


def name_of(strategy: Strategy) -> str:
    return " around ".join(type(one).__name__ for one in layers(strategy))


def takes_steps(strategy: Strategy) -> bool:
    """Whether it treats updates as gradients, which a norm's statistics are not."""
    return _has(strategy, (FedOpt, flower.FedAvgM, flower.QFedAvg))


def measures_distances(strategy: Strategy) -> bool:
    """Flower subtracts squared lengths for those, which in float32 leaves mostly rounding."""
    return _has(strategy, (flower.MultiKrum, flower.Bulyan))


def _has(strategy: Strategy, kinds: type | tuple[type, ...]) -> bool:
    return any(isinstance(one, kinds) for one in layers(strategy))


def _combines_as(strategy: Strategy, *kinds: type[Strategy]) -> bool:
    own = getattr(strategy.aggregate_train, "__func__", None)
    return any(own is kind.aggregate_train for kind in kinds)


def _refuse(strategy: Strategy, reasons: dict[str, Any]) -> None:
    for reason, applies in reasons.items():
        if applies:
            raise InputError(f"{type(strategy).__name__} {reason}.")


def settings_for(strategy: Strategy) -> Tables:
    """The study's defaults under this strategy. Raises for one that suits no study."""
    federation: Tables = {"momentum": 0.0}  # a recipe may have some
    if not _combines_as(strategy, flower.FedAvg):
        federation["cross_validation"] = 0
    for one in layers(strategy):
        _require_meaning(one)
        if isinstance(one, flower.FedProx):  # its work is done at the sites
            federation |= {"strategy": "fedprox", "proximal_mu": float(one.proximal_mu)}
        if isinstance(one, _NOISING):
            federation["weighting"] = "equal"
    return {"federation": federation}


def _require_meaning(one: Any) -> None:
    kind, key = type(one), getattr(one, "weighted_by_key", "num-examples")
    _refuse(one, {reason: True for known, reason in _REFUSED.items() if isinstance(one, known)})
    _refuse(one, {
        "is not among the strategies of Flower's that were checked here. Choose another":
            kind.__module__.startswith("flwr.") and kind not in KNOWN,
        "has a `start` of its own, which would never run, since fedeeg runs the rounds. Move that "
        "work into configure_train and aggregate_train": kind.start is not Strategy.start,
        f"weighs sites by {key!r}, and they report only 'num-examples' and 'train_loss'. Leave "
        "out weighted_by_key": key != "train_loss" and not _SIZE_KEY.search(key),
        "is plain FedAvg unless proximal_mu is above 0. Give one, as in FedProx(proximal_mu=0.1)":
            isinstance(one, flower.FedProx) and not one.proximal_mu > 0,
        "is plain FedAvg without server_momentum. Give one, as in FedAvgM(server_momentum=0.9)":
            kind is flower.FedAvgM and not one.server_opt,
        "is a plain mean unless num_malicious_nodes is 1 or more. Give that number":
            kind is flower.Bulyan and one.num_malicious_nodes < 1,
        "sizes its noise for a plain mean, and hides no site in anything else. Wrap FedAvg or "
        "FedProx": isinstance(one, _NOISING) and not _combines_as(one.strategy, flower.FedAvg),
    })  # fmt: skip


def require_study(strategy: Strategy, study: Study, *, has_statistics: bool) -> None:
    """That no setting of the study undoes the strategy, or is undone by it."""
    federation, noising = study.federation, _has(strategy, _NOISING)
    wanted = settings_for(strategy)["federation"]
    by_loss = _has(strategy, flower.QFedAvg) or any(
        getattr(one, "weighted_by_key", "") == "train_loss" for one in layers(strategy)
    )
    _refuse(strategy, {
        f"takes the place of federation.strategy = {federation.strategy!r}. Give only one":
            federation.strategy not in (wanted.get("strategy", "fedavg"), "fedprox"),
        "has another proximal_mu than federation.proximal_mu. Leave that key out":
            federation.proximal_mu != wanted.get("proximal_mu", federation.proximal_mu),
        "takes the place of federation.momentum. Leave that out, or use FedAvgM":
            federation.momentum,
        f"combines weights, and with training.optimizer = {study.training.optimizer!r} the sites "
        "train none. Leave that key out": study.from_sums,
        "would not combine the models of federation.cross_validation, which are plain means. "
        "Leave that key out": federation.cross_validation and "cross_validation" in wanted,
        "may need each site's update, and masking, which shared noise needs too, shows only their "
        f"mean. Leave it out, or use one of {', '.join(k.__name__ for k in _OF_THE_MEAN)}":
            federation.secure_aggregation and not _combines_as(strategy, *_OF_THE_MEAN),
        "needs each site's loss, which privacy and masking withhold. Choose another strategy":
            by_loss and (study.privacy or federation.secure_aggregation),
        "sizes its noise for sites that weigh the same. Leave out federation.weighting":
            noising and federation.weighting != "equal",
        "cannot add noise to a batch norm's statistics, whose variances would turn negative. Use "
        "group norm": noising and has_statistics,
        "adds noise to the weights alone, and a study of diagnoses, or one with validation, also "
        "shapes the model by exact figures. Use privacy={'epsilon': ...} in its place":
            noising and (study.level == "subject" or federation.validation),
    })  # fmt: skip


def require_nodes(strategy: Strategy, count: int) -> None:
    for one in layers(strategy):
        if max(getattr(one, f"min_{key}_nodes", 0) for key in ("train", "available")) > count:
            raise InputError(
                f"The strategy would wait for more nodes than the {count} sites that train. Lower "
                "its min_train_nodes and min_available_nodes, or add sites."
            )


def require_round(strategy: Strategy, study: Study, sampled: int, count: int) -> None:
    """That the strategy means something with `sampled` of the `count` sites."""
    federation = study.federation
    needs_all = {
        "masking": federation.secure_aggregation,
        "a study of diagnoses": study.level == "subject",
        "federation.validation": federation.validation,
        "federation.personal": federation.personal != "none",
    }
    _refuse(strategy, {"asked no site to train. Raise its fraction_train": not sampled})
    _refuse(strategy, {
        f"asked {sampled} of {count} sites to train, and {setting} needs all of them in every "
        "round. Set its fraction_train to 1": used and sampled < count
        for setting, used in needs_all.items()
    })  # fmt: skip
    for one in layers(strategy):
        faulty = getattr(one, "num_malicious_nodes", 0)
        least = (4 if isinstance(one, flower.Bulyan) else 2) * faulty + 3
        _refuse(one, {
            f"needs {least} sites in a round to outvote {faulty} malicious ones, and has "
            f"{sampled}. Add sites, or choose another strategy":
                isinstance(one, flower.Bulyan | flower.MultiKrum) and sampled < least,
            f"would select all {sampled} sites, or a malicious one. Lower num_nodes_to_select":
                isinstance(one, flower.MultiKrum)
                and one.num_nodes_to_select > sampled - max(faulty, 1),
            f"would trim none of {sampled} sites, and be a plain mean. Raise beta to 1/{sampled} "
            "or more, which takes three sites, or use strategy='trimmed-mean'":
                isinstance(one, flower.FedTrimmedAvg) and not int(one.beta * sampled),
            f"sizes its noise by num_sampled_clients, and {sampled} sites train in this round. "
            "Give it that number": isinstance(one, _NOISING) and one.num_sampled_clients != sampled,
        })  # fmt: skip


def mend(strategy: Strategy) -> None:
    """Flower 1.42 lowers the bound when too many updates exceed it, so it runs away."""
    for one in layers(strategy):
        if isinstance(one, flower.DifferentialPrivacyServerSideAdaptiveClipping):
            one.clip_norm_lr = -abs(one.clip_norm_lr)


def notes_on(strategy: Strategy, *, has_statistics: bool) -> list[str]:
    notes = {
        f"The federated arm used the strategy {name_of(strategy)}, given in Python. Its "
        "configure_evaluate and aggregate_evaluate were not called.": True,
        "The norm layers' statistics were averaged, and the strategy stepped only the rest.":
            has_statistics and takes_steps(strategy),
        "The strategy's noise is added by a coordinator that sees every update. No epsilon was "
        "computed for it, and the pooled arm has none of it.": _has(strategy, _NOISING),
        "The clipping bound rose when too many updates were clipped, which is the reverse of "
        "Flower's own rule.": _has(strategy, flower.DifferentialPrivacyServerSideAdaptiveClipping),
    }  # fmt: skip
    return [note for note, applies in notes.items() if applies]
