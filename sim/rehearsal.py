"""One federation as real sites would run it: a process and a SuperNode each, over TLS."""

import itertools
import os
import sys
import tempfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path

import numpy as np

from client.eeg.windows import Windows
from client.federation.join import join
from client.federation.local_data import Recordings, keeper_of
from client.federation.membership.approvals import Approvals
from client.federation.membership.home import Home
from client.federation.membership.peers import trust
from client.federation.node.service import serve
from client.learning.personal_weights import Keeper
from fedeeg.processes import child
from fedeeg.system.files import remove
from fedeeg.system.private import private_folder
from server.client_manager import RoundError
from server.enrolment.home import Federation, create_federation
from server.rounds import Round
from server.service.coordinator import coordinator
from server.service.quorum import QuorumRules
from server.service.studies import coordinate_study
from study.network.address import free_port
from study.schema import Study

# The simulation has chosen the test subjects already, and its sites may be tiny.
_POLICY = "min_subjects = 1\nheld_out = 0.0\nmin_group = 2\nhonest_partners = 127\n"
_DEADLINE = 7 * 86_400  # a rehearsal's sites share the cores, and one that dies is noticed


def rehearse(
    study: Study,
    sites: Mapping[str, Windows],
    fold: str,
    device: str,
    on_round: Callable[[Round], None],
    keepers: dict[str, Keeper] | None = None,
) -> None:
    """This process is the coordinator. Nothing is left running or on disk afterwards."""
    with tempfile.TemporaryDirectory(prefix="fedeeg-") as temporary, ExitStack() as stack:
        private_folder(scratch := Path(temporary, "parties"))
        stack.callback(remove, scratch)  # which waits for a scanner to let go of the signals
        federation = create_federation(Path(scratch, "lab"), address=f"127.0.0.1:{free_port()}")
        running = stack.enter_context(coordinator(federation, say=lambda text: None))
        homes = {
            name: _enrol(federation, Path(scratch, str(number)), name, study, windows)
            for number, (name, windows) in enumerate(sites.items())
        }
        if study.federation.secure_aggregation:
            for home, other in itertools.permutations(homes.values(), 2):
                trust(home, other.request)
        if keepers is not None:
            keepers |= {name: keeper_of(home, study) for name, home in homes.items()}
        children = {}
        for name, home in homes.items():
            log = stack.enter_context((home.folder / "log").open("wb"))
            options = {"stdout": log, "stderr": log, "env": os.environ | {"no_proxy": "*"}}
            site = child(_run_site, str(home.folder), device, **options)
            children[name] = stack.enter_context(site)

        def check() -> None:
            """Unlike a real study, a rehearsal would not be the same without one of its sites."""
            faults = [(fault.site, fault.reason) for fault in running.board.progress.faults]
            faults += [(name, "ended") for name, c in children.items() if c.poll() is not None]
            for name, reason in faults:
                log = (homes[name].folder / "log").read_text("utf-8", "replace")
                raise RoundError(f"In the rehearsal, {name} {reason}. Its log ends:\n{log[-800:]}")

        rules = QuorumRules(deadline=_DEADLINE, quorum=len(sites), check=check)
        coordinate_study(running, study, rules, fold=fold, on_round=on_round)


def _enrol(federation: Federation, folder: Path, name: str, study: Study, windows: Windows) -> Home:
    folder.mkdir()
    np.savez(folder / "windows.npz", **{f.name: getattr(windows, f.name) for f in fields(windows)})
    home = join(folder, federation.invitation, name=name)
    (home.path / "policy.toml").write_text(_POLICY, "utf-8")
    federation.roster.admit(home.request)
    Approvals(home).set(study, "approved")
    return home


def _run_site() -> None:
    def windows(study: Study) -> Windows:
        with np.load(home.folder / "windows.npz") as arrays:
            return Windows(**arrays)

    home = Home(Path(sys.argv[1]))
    serve(home, Recordings(windows), device=sys.argv[2], threads=1, say=print)
