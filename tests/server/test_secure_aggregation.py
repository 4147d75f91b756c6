"""Secure aggregation between the real ClientApp and ServerApp, with dropouts and a lying coordinator."""

import itertools

import numpy as np
import pytest
import torch
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from flwr.app import Error, Message
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from client.federation.app import Site, client_app
from fedeeg.errors import InputError
from models.file import load_model
from server.app import server_app
from server.client_manager import ClientManager, RoundError
from sim.grid import InProcessGrid
from sim.run import run_study
from study import messages
from study.global_model import initial_weights
from study.messages import Order, Refusal, Update
from study.network.identity import new_key, public_pem, sign
from study.secure_aggregation import masking, protocol
from study.secure_aggregation.protocol import (
    CONFIRM,
    KEYS,
    MASKED,
    REVEAL,
    SHARES,
    STAGES,
    Boxes,
    Group,
    Signatures,
    Survivors,
)

SIZES = {"a": 100, "b": 100_000, "c": 3000, "d": 100, "e": 777}
IDENTITIES = {name: new_key() for name in SIZES}


@pytest.fixture(scope="module")
def study(make_study):
    return make_study(federation={"rounds": 1, "secure_aggregation": True, "min_group": 3})


def update_of(name, order):
    generator = torch.Generator().manual_seed(ord(name))
    weights = {
        k: 200 * torch.randn(v.shape, generator=generator) for k, v in sorted(order.weights.items())
    }
    return Update(weights=weights, n_windows=SIZES[name], loss=ord(name) / 100)


def federate(
    study, *, drop=(), alter=lambda stage, name, content: content, strangers="", seen=None
):
    """`drop` holds (site, stage) pairs. Returns the round, or its error, and the faults."""
    faults, rounds, seen = [], [], {} if seen is None else seen

    class Tolerant(ClientManager):
        def ask(self, kind, orders, read):
            return super().ask(
                kind, {name: alter(kind, name, own) for name, own in orders.items()}, read
            )

        def opened(self, name, reply, read):
            kind = reply.metadata.message_type
            seen[name, kind] = reply
            return super().opened(
                name, Message(Error(5), reply_to=reply) if (name, kind) in drop else reply, read
            )

        def fault(self, name, reason, *, lasting=False):
            faults.append((name, reason))

    def site(name):
        return Site(
            name=name,
            examples=lambda study: None,
            release=lambda order, train: update_of(name, order),
            key=IDENTITIES[name],
            peers=lambda: [
                public_pem(key) for other, key in IDENTITIES.items() if other not in strangers
            ],
        )

    try:
        grid = InProcessGrid([client_app(site(name)) for name in SIZES])
        grid.serve(server_app(study, fold="f", on_round=rounds.append, client_manager=Tolerant))
    except RoundError as error:
        return error, faults
    return rounds[0], faults


def assert_is_mean(finished, study, names):
    assert "".join(finished.site_losses) == names
    order = Order(study=study, fold="f", round=1, weights=initial_weights(study, "f"))
    shares = np.array([SIZES[name] for name in names]) / sum(SIZES[name] for name in names)
    for key, value in finished.weights.items():
        expected = sum(
            s * update_of(name, order).weights[key].double()
            for s, name in zip(shares, names, strict=True)
        )
        torch.testing.assert_close(value.double(), expected, atol=1e-4, rtol=0)
    assert finished.loss == pytest.approx(shares @ [ord(name) / 100 for name in names])
    assert set(finished.site_losses.values()) == {None}


def test_the_sum_is_right_and_each_update_looks_like_noise(study):
    seen = {}
    assert_is_mean(federate(study, seen=seen)[0], study, "abcde")
    for (_, kind), reply in seen.items():
        assert list(reply.content) == ["masked" if kind == MASKED else "masking"]
    vector = np.frombuffer(messages.unpack_bytes(seen["a", MASKED].content["masked"]), np.uint8)
    assert stats.chisquare(np.bincount(vector, minlength=256)).pvalue > 1e-9


@pytest.mark.parametrize("lost", ["b", "ad"])
@pytest.mark.parametrize("stage", STAGES)
def test_dropouts_at_any_stage_are_survived_down_to_the_threshold(study, stage, lost):
    finished, _ = federate(study, drop={(name, stage) for name in lost})
    absent = lost if stage in (KEYS, SHARES, MASKED) else ""  # later, its update is in already
    assert_is_mean(finished, study, "".join(name for name in SIZES if name not in absent))


def test_dropouts_at_different_stages_add_up(study):
    assert_is_mean(federate(study, drop={("a", MASKED), ("b", CONFIRM)})[0], study, "bcde")


@pytest.mark.parametrize("stage", STAGES)
def test_below_the_threshold_the_round_is_abandoned(study, stage):
    seen = {}
    error, _ = federate(study, drop={(name, stage) for name in "abc"}, seen=seen)
    assert "needs 3 sites, and has 2" in str(error)
    assert {kind for _, kind in seen} == set(STAGES[: STAGES.index(stage) + 1])


def test_a_site_that_others_do_not_trust_is_left_out_and_named(study):
    finished, [(name, reason)] = federate(study, strangers="c")
    assert_is_mean(finished, study, "abde")
    assert name == "c" and "is not trusted by a, b, d, e" in reason


def changed(kind, change):
    return lambda content: protocol.pack(change(protocol.unpack(content, kind)), content)


def with_stranger(group):
    """The coordinator plays a site itself, with keys that it signs properly."""
    key, keys = new_key(), {"box_key": bytes(range(32)), "mask_key": bytes(range(1, 33))}
    signature = sign(key, KEYS, with_stranger.session.digest() + b"".join(keys.values()))
    return Group(
        adverts=[
            *group.adverts,
            protocol.Advert(identity=public_pem(key), signature=signature, **keys),
        ]
    )


def other_weights(content):
    weights = {key: value + 1 for key, value in messages.unpack_weights(content["weights"]).items()}
    return type(content)({**content, "weights": messages.pack_weights(weights)})


def with_twin(key):
    """A colluding site offers another's key with its unused top bit set, and signs that."""

    def change(group):
        keys = {name: getattr(group.adverts[-1], name) for name in ("box_key", "mask_key")}
        theirs = getattr(group.adverts[1], key)
        keys[key] = theirs[:-1] + bytes([theirs[-1] ^ 0x80])
        signed = with_stranger.session.digest() + b"".join(keys.values())
        twin = group.adverts[-1].model_copy(
            update=keys | {"signature": sign(IDENTITIES["e"], KEYS, signed)}
        )
        return Group(adverts=[*group.adverts[:-1], twin])

    return changed(Group, change)


LIES = {
    "a twin of a mask key": (SHARES, with_twin("mask_key")),
    "a twin of a box key": (SHARES, with_twin("box_key")),
    "a site of its own": (SHARES, changed(Group, with_stranger)),
    "a replaced key": (SHARES, changed(Group, lambda g: Group(adverts=[*g.adverts[:-1], g.adverts[-1].model_copy(update={"mask_key": bytes(range(32))})]))),
    "a site twice": (SHARES, changed(Group, lambda g: Group(adverts=[*g.adverts, g.adverts[1]]))),
    "a small group": (SHARES, changed(Group, lambda g: Group(adverts=g.adverts[:2]))),
    "few masks": (MASKED, changed(Boxes, lambda b: Boxes(boxes={1: b.boxes[1]}))),
    "a forged share": (MASKED, changed(Boxes, lambda b: Boxes(boxes=b.boxes | {1: b.boxes[2]}))),
    "other weights": (MASKED, other_weights),
    "few survivors": (CONFIRM, changed(Survivors, lambda s: Survivors(places=[0, 1, 1, 1]))),
    "few signatures": (REVEAL, changed(Signatures, lambda s: Signatures(signatures=dict.fromkeys(range(5), s.signatures[0])))),
}  # fmt: skip


@pytest.mark.parametrize("lie", LIES)
def test_a_site_stops_at_a_lie(study, lie):
    (when, change), seen = LIES[lie], {}

    def alter(stage, name, content):
        if stage == KEYS:
            with_stranger.session = protocol.unpack(content, protocol.Session)
        return change(content) if (stage, name) == (when, "a") else content

    federate(study, alter=alter, seen=seen)
    assert seen["a", when].has_error() and seen["a", when].error.code == Refusal.MASKING


def test_one_secret_gives_each_pair_direction_and_group_a_key_of_its_own():
    own, theirs = X25519PrivateKey.generate(), X25519PrivateKey.generate().public_key()
    uses = itertools.product((b"box", b"mask"), (bytes(32), b"x" * 32), range(3), range(3))
    assert len({masking.agree(own, theirs.public_bytes_raw(), *use) for use in uses}) == 36


def test_two_stories_about_who_dropped_out_open_nothing(study):
    def alter(stage, name, content):
        if stage == CONFIRM:  # three different lists, none shown to a majority
            places = {"a": [0, 1, 2], "b": [0, 1, 2], "c": [2, 3, 4], "d": [2, 3, 4]}.get(
                name, [0, 1, 4]
            )
            return protocol.pack(Survivors(places=places), content)
        return content

    seen = {}
    federate(study, alter=alter, seen=seen)
    assert [seen[name, REVEAL].error.code for name in SIZES] == [Refusal.MASKING] * 5


def test_no_message_gets_an_unmasked_update_or_a_second_opening(study):
    order, kinds = Order(study=study, fold="f", round=1, weights=initial_weights(study, "f")), []

    class Prying(ClientManager):
        def ask(self, kind, orders, read):
            answers = super().ask(kind, orders, read)
            if kind == REVEAL:
                for again in (REVEAL, CONFIRM, MASKED, "train", "train.default"):
                    content = protocol.pack(Boxes(boxes={}), messages.pack_order(order))
                    content = orders["a"] if again == REVEAL else content
                    [reply] = self.grid.send_and_receive([Message(content, self.nodes["a"], again)])
                    kinds.append(reply.error.code)
            return answers

    peers = [public_pem(key) for key in IDENTITIES.values()]
    sites = [
        Site(
            name=n,
            examples=lambda study: None,
            release=lambda order, _: update_of("a", order),
            key=key,
            peers=lambda: peers,
        )
        for n, key in IDENTITIES.items()
    ]
    grid = InProcessGrid(list(map(client_app, sites)))
    grid.serve(server_app(study, fold="f", on_round=lambda _: None, client_manager=Prying))
    assert kinds == [Refusal.MASKING] * 5


@given(st.floats(width=32), st.integers(1, 10**9), st.integers(2, 128))
def test_a_value_is_summed_exactly_or_refused_whatever_the_sites_size(study, value, size, group):
    update = Update(weights={"w": torch.tensor([value])}, n_windows=size, loss=0.5)
    if not abs(value) * group < 2**24:
        with pytest.raises(OverflowError):
            masking.encode(update, study, group)
        return
    total = masking.encode(update, study, group) * np.uint64(group)
    mean = masking.decode(total, Order(study=study, fold="f", round=1, weights=update.weights))
    assert mean.weights["w"].item() == pytest.approx(value, abs=max(1e-5 / size, 1e-11), rel=1e-6)
    assert mean.n_windows == min(size, masking.MAX_SHARE) * group


@given(st.binary(min_size=32, max_size=32), st.permutations(range(5)))
def test_any_threshold_of_shares_gives_the_key(key, order):
    shares = masking.split(key, 3, 5)
    assert masking.combine({place: shares[place] for place in order[:3]}) == key
    assert masking.combine({place: shares[place] for place in order[:2]}) != key


@pytest.mark.parametrize(
    "tables",
    [
        {"model": {"name": "secnn-lstm"}},
        {"privacy": {"epsilon": 3.0}},
        {"federation": {"strategy": "fedadam"}},
    ],
)
def test_a_masked_simulation_ends_where_a_plain_one_does(make_study, tmp_path, tables):
    simulation = {"protocol": "holdout", "arms": ["federated"]}
    for masked in (True, False):
        federation = tables.get("federation", {}) | {"secure_aggregation": masked, "rounds": 1}
        run_study(
            make_study(**tables | {"federation": federation}, simulation=simulation),
            tmp_path / str(masked),
            jobs=1,
        )
    ours, plain = (
        load_model(tmp_path / name / "model.safetensors").weights for name in ("True", "False")
    )
    torch.testing.assert_close(ours, plain, atol=1e-4, rtol=0)


def test_too_few_sites_are_refused_before_training(make_study, tmp_path):
    with pytest.raises(InputError, match="min_group"):
        run_study(
            make_study(federation={"secure_aggregation": True}, simulation={"sites": 1}), tmp_path
        )
