"""Real sites' gates in this process, and a coordinator that sends them whatever it likes."""

import hashlib
import itertools

from client.federation.local_data import LocalData, recordings_in
from client.federation.membership import peers
from client.federation.node.gate import Gate
from sim.grid import InProcessGrid
from study.messages import Refusal
from study.network.bundle import bundle

BUNDLE = hashlib.sha256(bundle()).hexdigest()


def grid_of(homes, replies=None):
    """Each call starts the sites anew, so all that they remember is on disk."""
    replies = [] if replies is None else replies

    def site(home):
        gate = Gate(home, LocalData(home, recordings_in(home)), device="cpu", say=print)

        def app(message, context):
            replies.append(gate(message, BUNDLE))
            return replies[-1]

        return app

    grid = InProcessGrid([site(home) for home in homes])
    grid.serve(lambda *_: None)  # from here on, messages can be made
    return grid


def send(grid, kind, content, place=0):
    """The content of that site's reply, or its refusal."""
    [reply] = grid.send_and_receive([grid.create_message(content, kind, 2 + place, "")])
    return Refusal(reply.error.code) if reply.has_error() else reply.content


def trust_each_other(homes):
    for home, other in itertools.permutations(homes, 2):
        peers.trust(home, other.request)


def set_policy(home, text):
    (home.path / "policy.toml").write_text(text)
