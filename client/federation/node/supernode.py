"""Flower's SuperNode as a child process. The site's only use of Flower's internals.

The SuperNode only carries messages. It is started without Flower's executor, which would install
and run whatever bundle arrives. We take its tasks ourselves.
"""

import hashlib
import os
import secrets
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partialmethod
from pathlib import Path

import httpx
from flwr.app import Message
from flwr.common.constant import SubStatus
from flwr.proto.runtime_pb2 import AcquireTaskRequest, SendTaskHeartbeatRequest
from flwr.supercore.constant import TaskType
from flwr.supercore.interceptors import RuntimeTokenHttpInterceptor, SuperExecAuthHttpInterceptor
from flwr.supercore.runtime import RuntimeHttpClient
from flwr.supernode.runtime.run_clientapp import pull_task_input, push_message, push_task_output

from fedeeg.atomic import write_atomically
from fedeeg.processes import child, lines_of
from study.network.address import free_port
from study.network.enrolment import Invitation

Answer = Callable[[Message, str], Message]  # given a message and the SHA-256 of its run's bundle

_ARRIVED = "Received successfully"  # the SuperNode logs this, which spares us polling it
_HEARTBEAT = 15


def carry(invitation: Invitation, key_file: Path, answer: Answer) -> str:
    """Answer messages until the SuperNode ends. Returns the last that it said."""
    port, secret, said = free_port(), secrets.token_bytes(32), ""
    address = f"http://127.0.0.1:{port}"
    with tempfile.TemporaryDirectory(
        prefix=".node-", dir=key_file.parent, ignore_cleanup_errors=True
    ) as folder:
        write_atomically(Path(folder, "secret"), secret, private=True)
        write_atomically(Path(folder, "authority.pem"), invitation.authority.encode())
        flags = {
            "superlink": invitation.address,
            "root-certificates": Path(folder, "authority.pem"),
            "auth-supernode-private-key": key_file,
            "isolation": "process",
            "superexec-auth-secret-file": Path(folder, "secret"),
            "host": "127.0.0.1",
            "port": port,
            "max-retries": 2,  # then our own check says what is wrong
        }
        with child(
            _run_supernode,
            *(f"--{flag}={value}" for flag, value in flags.items()),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            env=os.environ | {"FLWR_HOME": folder, "FLWR_LOG_LEVEL": "INFO"},
        ) as supernode:
            for line in lines_of(supernode):
                said = line.strip() if "ERROR" in line else said
                if _ARRIVED in line:
                    try:
                        _run_task(address, secret, answer)
                    except Exception as error:  # the coordinator repeats an order that was lost
                        return f"{type(error).__name__}: {error}"
    return said


def _client(address: str, *interceptors: object) -> RuntimeHttpClient:
    client = RuntimeHttpClient(address, interceptors=interceptors, verify=False)  # type: ignore[arg-type]
    client.close()
    client._client = httpx.Client(verify=False, trust_env=False, timeout=120)  # never by a proxy
    return client


def _run_task(address: str, secret: bytes, answer: Answer) -> None:
    methods = ["/flwr.proto.Runtime/AcquireTask"]
    signer = SuperExecAuthHttpInterceptor(master_secret=secret, protected_methods=methods)
    with _client(address, signer) as client:
        kinds = [TaskType.CLIENT_APP, TaskType.AGENT_APP]
        token = client.AcquireTask(AcquireTaskRequest(supported_task_types=kinds)).token
    with _client(address, RuntimeTokenHttpInterceptor(token)) as client, _beating(client):
        message, context, _, bundle = pull_task_input(client)
        push_message(client, answer(message, hashlib.sha256(bundle.content).hexdigest()), context)
        push_task_output(client, None, SubStatus.COMPLETED, "")


@contextmanager
def _beating(client: RuntimeHttpClient) -> Iterator[None]:
    """Without a heartbeat, the SuperNode gives up on a long round."""
    done = threading.Event()

    def beat() -> None:
        while not done.wait(_HEARTBEAT):
            with suppress(httpx.HTTPError, RuntimeError):
                client.SendTaskHeartbeat(SendTaskHeartbeatRequest())

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _run_supernode() -> None:
    """`flower-supernode`, but it follows no redirect to another address."""
    from flwr.supernode.cli import flower_supernode

    httpx.Client.send = partialmethod(httpx.Client.send, follow_redirects=False)  # type: ignore[method-assign,assignment]
    try:
        flower_supernode()
    finally:
        os._exit(1)
