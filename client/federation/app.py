"""A site's Flower ClientApp."""

import hashlib
import secrets
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from flwr.app import Context, Error, Message
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable, Mod
from torch import nn

from client.federation.privacy.masking import Masker, Respondent
from client.learning.diagnosis.sums import site_sums
from client.learning.dp.clipped_sums import noised_sums
from client.learning.examples import Examples
from client.learning.limits import Limits
from client.learning.personal_weights import Keeper, own_part
from client.learning.training import (
    NotFiniteError,
    model_with,
    set_aside,
    train_round,
    validate,
)
from fedeeg.aliases import Say
from models.weights import get_weights
from study import messages
from study.messages import Order, Refusal, RefusedError, Update
from study.network.identity import PrivateKey
from study.privacy.stream import KEY_BYTES, Stream
from study.query.messages import pack_sums
from study.schema import Study
from study.secure_aggregation import protocol
from study.seeds import derive_seed


@dataclass(frozen=True, kw_only=True)
class Site:
    name: str
    examples: Callable[[Study], Examples]  # the site's own windows, as a study asks for them
    device: str = "cpu"
    simulated: bool = False  # its noise then follows from the study's seed, and protects nobody
    release: Callable[[Order, Callable[[], Update]], Update] = lambda order, train: train()
    key: PrivateKey | None = None  # its identity, for secure aggregation
    keeper: Callable[[Study], Keeper] = lambda study: Keeper()  # of what stays at the site
    peers: Callable[[], Collection[str]] = frozenset  # the public keys that it trusts
    respondent: Respondent = field(default_factory=Respondent)
    limits: Callable[[], Limits] = Limits
    say: Say = lambda text: None


def answer(site: Site, order: Order, examples: Examples) -> Update:
    """One round. All that a site remembers is in its keeper, so a restarted one answers alike."""
    study = order.study
    seed = derive_seed(study.seed, order.fold, site.name, order.round)
    if study.privacy:
        return _private_update(site, order, examples, seed)
    sums = site_sums(order, examples, name=site.name, device=site.device, limits=site.limits())
    if study.from_sums:
        return Update(weights={}, sums=sums)
    model, by_person = model_with(study, order.weights, site.device), study.level == "subject"
    examples, validation = set_aside(study, examples, site.name, site.limits())
    federation, score = study.federation, validate(model, validation)

    def train(model: nn.Module, **pull: Any) -> float:
        return train_round(
            model,
            None,
            examples,
            study.training,
            round=order.round,
            seed=seed,
            by_person=by_person,
            **pull,
        )

    if federation.personal != "none":
        own = model_with(study, order.weights | site.keeper(study).before(order.round), site.device)
        if federation.personal == "ditto":  # a second model, which never leaves
            train(own, proximal_mu=federation.personal_pull, anchor=order.weights)
        else:  # these layers are still sent, and their mean serves a site that has none
            model = own
    loss = train(model, proximal_mu=federation.proximal_mu * (federation.strategy == "fedprox"))
    if federation.personal != "none":
        site.keeper(study).keep(order.round, own_part(study, own))
    size = len(examples.people if by_person else examples)
    return Update(
        weights=get_weights(model), sums=sums, n_windows=size, loss=loss, validation=score
    )


def _private_update(site: Site, order: Order, examples: Examples, seed: int) -> Update:
    study = order.study
    key = (
        hashlib.sha256(b"%d" % seed).digest() if site.simulated else secrets.token_bytes(KEY_BYTES)
    )
    if study.from_sums:
        return Update(weights={}, sums=noised_sums(order, examples, Stream(key)))
    from client.learning.dp.sgd import shared_gradient, train_privately  # Opacus is slow to import

    assert study.privacy
    model = model_with(study, order.weights, site.device, opacus=True)
    if study.shares_noise:
        gradient = shared_gradient(model, examples, study, study.privacy, Stream(key))
        return Update(weights={}, sums=order.empty_update.sums | gradient)
    train_privately(model, examples, study, study.privacy, Stream(key))
    return Update(weights=get_weights(model))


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
        examples = site.examples(order.study)  # first, so that a fault in the files costs nothing
        return site.release(order, partial(answer, site, order, examples))

    @app.query()
    def query(message: Message, context: Context) -> Message:
        return Message(messages.pack_name(site.name), reply_to=message)

    @app.query(messages.SUMS.removeprefix("query."))
    def sums(message: Message, context: Context) -> Message:
        asked = messages.unpack_query(message.content)
        if asked.federation.secure_aggregation:
            raise RefusedError(Refusal.MASKING, "The coordinator asked for unmasked sums.")
        return Message(pack_sums(site.respondent.sums(asked)), reply_to=message)

    @app.train()
    def train(message: Message, context: Context) -> Message:
        order = messages.unpack_order(message.content)
        if order.study.federation.secure_aggregation:
            raise RefusedError(Refusal.MASKING, "The coordinator asked for an unmasked update.")
        return Message(messages.pack_update(released(order)), reply_to=message)

    if site.key:
        masker = Masker(site.key, site.peers, released, site.respondent, site.say)

        def masked(message: Message, context: Context) -> Message:
            reply = masker.answer(message.metadata.message_type, message.content)
            return Message(reply, reply_to=message)

        for stage in protocol.STAGES:
            app.train(stage.removeprefix("train."))(masked)

    return app
