"""The five exchanges of one securely aggregated round, as Figure 4 of Bonawitz et al. has them.

A site is known by its place in the group's list of adverts.

train.keys     Session                   ->  Keys
train.shares   Group                     ->  Boxes, by recipient
train.masked   the order, Boxes by sender ->  the masked update
train.confirm  Survivors                 ->  Signatures: its own
train.reveal   Signatures                ->  Boxes, opened: one share for each site

A query's sums go through the same five, with the query in place of the order.
"""

import hashlib
import json
from typing import Annotated, TypeVar

import safetensors.torch
from flwr.app import RecordDict
from pydantic import BaseModel, ConfigDict, Field

from models.weights import prefixed
from study.messages import Order, pack_bytes, unpack_bytes
from study.network import identity
from study.secure_aggregation.masking import MAX_GROUP

KEYS, SHARES, MASKED, CONFIRM, REVEAL = STAGES = tuple(
    f"train.{stage}" for stage in ("keys", "shares", "masked", "confirm", "reveal")
)
Key = Annotated[bytes, Field(min_length=32, max_length=32)]
Place = Annotated[int, Field(ge=0, lt=MAX_GROUP)]
Small = Annotated[bytes, Field(max_length=200)]


class Part(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, ser_json_bytes="hex", val_json_bytes="hex"
    )

    def digest(self) -> bytes:
        return hashlib.sha256(self.model_dump_json().encode()).digest()


class Session(Part):
    round: int
    order: Key  # its digest. All sign it, so all must have been sent the same weights


class Advert(Part):
    identity: Annotated[str, Field(max_length=300)]
    box_key: Key
    mask_key: Key
    signature: Small

    def is_genuine(self, session: Session) -> bool:
        signed = session.digest() + self.box_key + self.mask_key
        return identity.is_signed(self.identity, KEYS, signed, self.signature)


class Keys(Part):
    advert: Advert
    trusts: list[str]  # fingerprints, so that the coordinator can form a group that all accept


class Group(Part):
    adverts: Annotated[list[Advert], Field(max_length=MAX_GROUP)]


class Boxes(Part):
    boxes: dict[Place, Small]


class Survivors(Part):
    places: list[Place]

    def statement(self, group: Group) -> bytes:
        return group.digest() + self.digest()


class Signatures(Part):
    signatures: dict[Place, Small]


P = TypeVar("P", bound=Part)


def session_of(order: Order) -> Session:
    about = json.dumps([order.study.hash, order.fold, order.round]).encode()
    digest = hashlib.sha256(
        about + safetensors.torch.save(order.weights | prefixed("state", order.state))
    ).digest()
    return Session(round=order.round, order=digest)


def pack(part: Part, beside: RecordDict | None = None) -> RecordDict:
    return RecordDict({**(beside or {}), "masking": pack_bytes(part.model_dump_json().encode())})


def unpack(content: RecordDict, kind: type[P]) -> P:
    return kind.model_validate_json(unpack_bytes(content.array_records["masking"]))
