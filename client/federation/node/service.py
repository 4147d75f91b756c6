"""Keeping a site connected, and saying why whenever it is not."""

import shutil
import time
from typing import NoReturn

from client.federation.local_data import LocalData, Recordings
from client.federation.membership.home import Home
from client.federation.node.gate import Gate
from client.federation.node.supernode import carry
from client.federation.privacy.ledger import Ledger
from client.learning.device import choose_device, device_in_words, reproducible
from fedeeg.aliases import Say
from fedeeg.errors import InputError
from fedeeg.processes import running
from study.network import diagnostics
from study.network.identity import public_pem

_LONGEST_PAUSE = 15


def serve(home: Home, recordings: Recordings, *, device: str, threads: int, say: Say) -> NoReturn:
    invitation, key = home.invitation, public_pem(home.key)
    if broken := diagnostics.problems(diagnostics.check_installation([])):
        raise InputError(broken[0])
    _ = home.policy, Ledger(home).spending()  # so that a damaged one is reported now
    device = choose_device(device, say)
    say(f"{home.name} trains on {device_in_words(device)}.")
    gate = Gate(home, LocalData(home, recordings), device=device, say=say)
    with running(home.path), reproducible(threads):
        for left in home.path.glob(".node-*"):  # by a process that was killed
            shutil.rmtree(left, ignore_errors=True)
        said, pause = "", 0.5
        while True:
            why = " ".join(diagnostics.problems(diagnostics.check_connection(invitation, key)))
            if not why:
                say(f"{home.name} is connected to {invitation.address}, and waits for a study.")
                started = time.monotonic()
                try:
                    last_words = carry(invitation, home.key_file, gate)
                except OSError as error:
                    last_words = str(error)
                why = " ".join(diagnostics.problems(diagnostics.check_connection(invitation, key)))
                why, said = why or f"The connection ended. {last_words!r:.300}", ""
                pause = 0.5 if time.monotonic() - started > _LONGEST_PAUSE else pause
            if why != said:
                say(f"Waiting for the coordinator. {why}")
            said, pause = why, min(1.2 * pause, _LONGEST_PAUSE)
            time.sleep(pause)
