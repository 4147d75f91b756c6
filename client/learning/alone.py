"""Training in one place, which is what a federation is compared with."""

from collections.abc import Iterator, Mapping

from client.learning.diagnosis.sums import site_sums
from client.learning.dp.clipped_sums import clipped_sums
from client.learning.examples import Examples, joined
from client.learning.training import make_optimizer, model_with, set_aside, train_round, validate
from models.weights import Weights, get_weights, prefixed
from study.diagnosis.fit import STATE, added, advance
from study.diagnosis.layout import initial_state
from study.global_model import initial_weights
from study.messages import Order
from study.model_selection import select_weights
from study.schema import Study
from study.seeds import derive_seed


def train_alone(
    study: Study, sites: Mapping[str, Examples], *, fold: str, device: str
) -> Iterator[tuple[Weights, float | None, Weights]]:
    """Each round's weights, loss and memory, on all these sites' data and without noise."""
    study, name = study.model_copy(update={"privacy": None}), "+".join(sites)
    weights, memory, loss = initial_weights(study, fold), Weights(), None
    model, state = model_with(study, weights, device), initial_state(study, weights)
    examples, validation = set_aside(study, joined(list(sites.values())), name)
    # Harmonising needs to know each person's site, wherever their data lies.
    parts = sites if study.from_sums else {name: examples}
    # Only Adam has anything to keep from round to round, and the first one takes seconds to make.
    remembers = study.training.optimizer == "adam"
    optimizer = make_optimizer(model, study.training) if remembers else None
    for number in range(1, study.federation.rounds + 1):
        order = Order(study=study, fold=fold, round=number, weights=weights, state=state)
        sums = added(
            clipped_sums(order, own)
            if study.from_clipped_sums
            else site_sums(order, own, name=site, device=device)
            for site, own in parts.items()
        )
        if not study.from_sums:
            score, seed = validate(model, validation), derive_seed(study.seed, fold, name, number)
            by_person = study.level == "subject"
            loss = train_round(
                model,
                optimizer,
                examples,
                study.training,
                round=number,
                seed=seed,
                by_person=by_person,
            )
            weights, memory = select_weights(
                study.federation, number, weights, score, get_weights(model), memory
            )
        weights, state = advance(study, number, state, weights, sums)
        yield weights, loss, memory | prefixed(STATE, state)
