"""Seconds per round on Flower as it comes: its SuperLink, SuperNodes, executors and FedAvg."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from cryptography.hazmat.primitives import serialization

from client.federation.join import join
from server.enrolment.home import create_federation
from study.network.address import free_port

_PROJECT = """
[project]
name = "stock"
version = "1.0.0"
[tool.flwr.app]
publisher = "fedeeg"
[tool.flwr.app.components]
serverapp = "stock:server"
clientapp = "stock:client"
"""
# The nodes do no training, and the weights are one tensor, which is Flower's quickest case.
_APP = """
import json, pathlib, time
import torch
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

client = ClientApp()
server = ServerApp()

@client.train()
def train(message, context):
    weights = message.content["arrays"].to_torch_state_dict()
    arrays = ArrayRecord({{key: value + torch.rand(1) for key, value in weights.items()}})
    metrics = MetricRecord({{"num-examples": 1}})
    return Message(RecordDict({{"arrays": arrays, "metrics": metrics}}), reply_to=message)

@server.main()
def main(grid, context):
    times = []
    FedAvg(fraction_evaluate=0, min_train_nodes={sites}, min_available_nodes={sites}).start(
        grid, ArrayRecord({{"w": torch.rand({size})}}), {rounds},
        evaluate_fn=lambda *_: times.append(time.monotonic()),
    )
    pathlib.Path({out!r}).write_text(json.dumps(times[1:]))
"""


def round_ends(folder: Path, *, sites: int, rounds: int, size: int) -> list[float]:
    """When each round ended, over TLS and with node authentication."""
    lab = create_federation(folder / "lab", address=f"127.0.0.1:{free_port()}")
    app, out, programs = folder / "app", folder / "times.json", Path(sys.executable).parent
    app.mkdir()
    (app / "pyproject.toml").write_text(_PROJECT)
    (app / "stock.py").write_text(_APP.format(sites=sites, rounds=rounds, size=size, out=str(out)))
    (folder / "config.toml").write_text(
        f'[superlink]\ndefault = "lab"\n[superlink.lab]\naddress = "{lab.address}"\n'
        f"root-certificates = {json.dumps(str(lab.authority))}\n"
    )
    env = os.environ | {"FLWR_HOME": str(folder), "PATH": f"{programs}:{os.environ['PATH']}"}

    def flwr(*arguments: object) -> None:
        command = ["flwr", *map(str, arguments), "lab"]
        if (done := subprocess.run(command, env=env, capture_output=True, text=True)).returncode:
            raise RuntimeError(done.stdout + done.stderr)

    with ExitStack() as stack:
        stack.enter_context(_program(
            env, "flower-superlink", "--host=127.0.0.1", f"--port={lab.address.port}",
            f"--ssl-ca-certfile={lab.authority}", f"--ssl-certfile={lab.certificate}",
            f"--ssl-keyfile={lab.certificate}", "--enable-supernode-auth",
            "--disable-runtime-dependency-installation",
        ))  # fmt: skip
        _await_port(lab.address.port)
        for number in range(sites):
            (site := folder / f"site-{number}").mkdir()
            home, form = join(site, lab.invitation, name=site.name), serialization.Encoding.OpenSSH
            public = home.key.public_key().public_bytes(form, serialization.PublicFormat.OpenSSH)
            (site / "key.pub").write_bytes(public)
            flwr("supernode", "register", site / "key.pub")
            stack.enter_context(_program(
                env | {"FLWR_HOME": str(site)}, "flower-supernode", f"--superlink={lab.address}",
                f"--root-certificates={lab.authority}", "--host=127.0.0.1", f"--port={free_port()}",
                f"--auth-supernode-private-key={home.key_file}",
            ))  # fmt: skip
        flwr("run", app)
        for _ in range(120 * (rounds + 1)):
            if out.exists() and out.stat().st_size:
                return json.loads(out.read_text())
            time.sleep(1)
    raise TimeoutError("Stock Flower did not finish its rounds.")


def _await_port(port: int) -> None:
    for _ in range(600):
        with suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.1)


@contextmanager
def _program(env: dict[str, str], *command: str) -> Iterator[None]:
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, env=env, stdout=quiet, stderr=quiet, process_group=0) as started:
        try:
            yield
        finally:
            os.killpg(started.pid, signal.SIGTERM)
