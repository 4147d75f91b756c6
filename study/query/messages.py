"""A site's answer to a query, as it travels."""

import numpy as np
from flwr.app import RecordDict

from study.messages import BadUpdateError, pack_bytes, unpack_bytes
from study.query.sums import shape_of, split
from study.query_schema import Query
from study.secure_aggregation.protocol import Session

_LARGEST = 1e15


def pack_sums(sums: np.ndarray) -> RecordDict:
    """A message with the sums (n_groups, n_values), as flat little-endian float64."""
    return RecordDict({"sums": pack_bytes(sums.astype("<f8").tobytes())})


def unpack_sums(content: RecordDict, query: Query) -> np.ndarray:
    return checked(np.frombuffer(unpack_bytes(content.array_records["sums"]), "<f8"), query)


def checked(values: np.ndarray, query: Query) -> np.ndarray:
    """One row for each group. Raises unless it can be added up.

    From n_groups × n_values numbers, in any shape, to sums (n_groups, n_values).
    """
    groups, size = shape_of(query)
    if values.size != groups * size:
        raise BadUpdateError("sent sums that do not fit the query")
    if not (abs(sums := values.reshape(groups, size)) < _LARGEST).all():
        raise BadUpdateError("sent a sum that is not finite, or absurdly large")
    people = split(query, sums)["people"]
    if (people < 0).any() or (not query.privacy and (people % 1).any()):
        raise BadUpdateError("sent an impossible number of people")
    return sums


def query_session(query: Query) -> Session:
    return Session(round=1, order=bytes.fromhex(query.hash))
