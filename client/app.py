"""A site's Flower ClientApp."""

from collections.abc import Callable
from dataclasses import dataclass

from flwr.app import Context, Error, Message
from flwr.clientapp import ClientApp

from client.training import Examples, NotFiniteError, make_optimizer, model_with, train_round
from models.weights import get_weights
from study import messages
from study.schema import Study
from study.seeds import derive_seed


@dataclass(frozen=True, kw_only=True)
class Site:
    name: str
    examples: Callable[[Study], Examples]  # the site's own windows, as a study asks for them
    device: str = "cpu"


def answer(site: Site, order: messages.Order) -> messages.Update:
    """One round. A site keeps nothing between rounds, so a restarted one answers alike."""
    study, examples = order.study, site.examples(order.study)
    model = model_with(study, order.weights, site.device)
    loss = train_round(
        model,
        make_optimizer(model, study.training),
        examples,
        study.training,
        round=order.round,
        seed=derive_seed(study.seed, order.fold, site.name, order.round),
        proximal_mu=study.federation.proximal_mu if study.federation.strategy == "fedprox" else 0,
    )
    return messages.Update(weights=get_weights(model), n_windows=len(examples.labels), loss=loss)


def client_app(site: Site) -> ClientApp:
    app = ClientApp()

    @app.query()
    def query(message: Message, context: Context) -> Message:
        return Message(messages.pack_name(site.name), reply_to=message)

    @app.train()
    def train(message: Message, context: Context) -> Message:
        try:
            update = answer(site, messages.unpack_order(message.content))
        except NotFiniteError:
            return Message(Error(int(messages.Refusal.NOT_FINITE)), reply_to=message)
        return Message(messages.pack_update(update), reply_to=message)

    return app
