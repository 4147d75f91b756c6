"""A site's Flower ClientApp."""

import hashlib
import secrets
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial

from flwr.app import Context, Error, Message
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable, Mod

from client.examples import Examples
from client.privacy.masker import Masker
from client.training import NotFiniteError, make_optimizer, model_with, train_round
from models.weights import get_weights
from study import messages
from study.messages import Order, Refusal, RefusedError, Update
from study.network.identity import PrivateKey
from study.privacy import protocol
from study.privacy.stream import KEY_BYTES, Stream
from study.schema import Study
from study.seeds import derive_seed


@dataclass(frozen=True, kw_only=True)
class Site:
    name: str
    examples: Callable[[Study], Examples]  # the site's own windows, as a study asks for them
    device: str = "cpu"
    simulated: bool = False  # its noise then follows from the study's seed, and protects nobody
    release: Callable[[Order, Callable[[], Update]], Update] = lambda order, train: train()
    key: PrivateKey | None = None  # its identity, for secure aggregation
    peers: Callable[[], Collection[str]] = frozenset  # the public keys that it trusts


def answer(site: Site, order: Order) -> Update:
    """One round. A site keeps no model between rounds, so a restarted one answers alike."""
    study, examples = order.study, site.examples(order.study)
    seed = derive_seed(study.seed, order.fold, site.name, order.round)
    model = model_with(study, order.weights, site.device, opacus=bool(study.privacy))
    if study.privacy:
        from client.privacy.training import train_privately  # Opacus is slow to import

        key = (
            hashlib.sha256(b"%d" % seed).digest()
            if site.simulated
            else secrets.token_bytes(KEY_BYTES)
        )
        train_privately(model, examples, study, study.privacy, Stream(key))
        return Update(weights=get_weights(model))
    loss = train_round(
        model,
        make_optimizer(model, study.training),
        examples,
        study.training,
        round=order.round,
        seed=seed,
        proximal_mu=study.federation.proximal_mu if study.federation.strategy == "fedprox" else 0,
    )
    return Update(weights=get_weights(model), n_windows=len(examples.labels), loss=loss)


def refusals_as_codes(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    try:
        return call_next(message, context)
    except NotFiniteError:
        return Message(Error(int(Refusal.NOT_FINITE)), reply_to=message)
    except RefusedError as error:
        return Message(Error(int(error.code)), reply_to=message)


def client_app(site: Site, *, mods: Sequence[Mod] = (refusals_as_codes,)) -> ClientApp:
    app = ClientApp(mods=list(mods))

    def released(order: Order) -> Update:
        return site.release(order, partial(answer, site, order))

    @app.query()
    def query(message: Message, context: Context) -> Message:
        return Message(messages.pack_name(site.name), reply_to=message)

    @app.train()
    def train(message: Message, context: Context) -> Message:
        order = messages.unpack_order(message.content)
        if order.study.federation.secure_aggregation:
            raise RefusedError(Refusal.MASKING, "The coordinator asked for an unmasked update.")
        return Message(messages.pack_update(released(order)), reply_to=message)

    if site.key:
        masker = Masker(site.key, site.peers, released)

        def masked(message: Message, context: Context) -> Message:
            reply = masker.answer(message.metadata.message_type, message.content)
            return Message(reply, reply_to=message)

        for stage in protocol.STAGES:
            app.train(stage.removeprefix("train."))(masked)

    return app
