"""The public port of a real SuperLink, as strangers, stock SuperNodes and doctors find it."""

import base64
import http.client
import socket
import ssl
import sys
import time
from datetime import UTC, datetime
from pathlib import Path

import httpx
import pytest
from flwr.app import Message, RecordDict
from flwr.common.serde import message_to_proto
from flwr.proto import fleet_pb2
from flwr.proto.node_pb2 import Node
from flwr.supercore.inflatable.inflatable_object import get_object_tree
from flwr.supercore.protobuf.translation import PROTOBUF_REQUEST_TYPES
from flwr.supernode.fleet_http_client import FleetHttpClient
from flwr.supernode.node_auth_http_interceptor import NodeAuthHttpInterceptor

from parties import Lab, browse, command, until
from server.enrolment import certificates
from server.service import gateway
from server.service.coordinator import coordinator
from server.service.superlink import node_of
from study.network import diagnostics
from study.network.address import Address, free_port


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("front")) as lab:
        lab.running = lab.enter_context(coordinator(lab.federation, say=print, page_port=0))
        lab.member = lab.join("member")
        yield lab


def post(lab, target, *, method="POST", body=b"", **headers):
    """Under an admitted key, unsigned, and with the path exactly as given."""
    address, trust = (
        lab.federation.address,
        ssl.create_default_context(cafile=lab.federation.authority),
    )
    claim = {
        "flwr-public-key": base64.b64encode(lab.member.request.key.encode()).decode(),
        "flwr-timestamp": datetime.now(UTC).isoformat(),
        "content-type": "application/protobuf",
    }
    connection = http.client.HTTPSConnection(address.host, address.port, context=trust, timeout=60)
    try:
        connection.request(method, target, body, claim | headers)
        return connection.getresponse().status
    finally:
        connection.close()


def fleet(lab, home):
    trust = ssl.create_default_context(cafile=lab.federation.authority)
    signer = NodeAuthHttpInterceptor(home.key, home.key.public_key())
    return FleetHttpClient(f"https://{lab.federation.address}", interceptors=[signer], verify=trust)


def stock_node(lab, home, authority):
    return lab.spawn(
        Path(sys.executable).with_name("flower-supernode"), "--superlink", lab.federation.address,
        "--root-certificates", authority, "--auth-supernode-private-key", home.key_file,
        "--isolation", "process", "--host", "127.0.0.1", "--port", free_port(),
    )  # fmt: skip


def test_no_other_route_of_flower_is_served(lab):
    others = [
        (m, path) for m, path in PROTOBUF_REQUEST_TYPES if path.encode() not in gateway.ROUTES
    ]
    assert ("POST", "/v1/control/start-run") in others
    for method, path in [
        *others,
        ("GET", "/docs"),
        ("GET", "/health"),
        ("GET", "/v1/fleet/get-run"),
    ]:
        assert post(lab, path, method=method) == 404, path


@pytest.mark.parametrize(
    "target",
    [
        "/v1/fleet/../control/list-nodes", "/v1/fleet/%2e%2e/control/list-nodes", "//v1/control/list-nodes",
        "/v1/fleet/..%2fcontrol/list-nodes", "/v1/fleet/get-run/../../control/list-nodes", "/V1/CONTROL/list-nodes",
        "/v1/fleet/get-run/", "/v1/fleet/get%2drun", "/v1/fleet/get-run?/v1/control/list-nodes",
        "/v1/fleet/get-run;x", "/v1/fleet\\..\\control\\list-nodes", "https://127.0.0.1/v1/control/list-nodes",
    ],
)  # fmt: skip
def test_a_path_has_one_spelling(lab, target):
    assert post(lab, target) == 404


def test_an_admitted_key_is_nothing_without_its_signature(lab):
    body = fleet_pb2.ActivateNodeRequest(
        public_key=lab.member.request.key.encode(), heartbeat_interval=30
    )
    for headers in ({}, {"host": "x/other?"}):
        assert post(lab, "/v1/fleet/activate-node", body=body.SerializeToString(), **headers) == 401
    assert node_of(lab.member.request.key) not in lab.running.link.get_node_ids()


def test_a_large_request_is_refused_unread(lab):
    assert post(lab, "/v1/fleet/push-object", body=b"x", **{"content-length": str(2**30)}) == 413


def test_there_is_no_way_in_without_tls(lab):
    with socket.create_connection(
        (lab.federation.address.host, lab.federation.address.port)
    ) as plain:
        plain.sendall(b"POST /v1/fleet/get-run HTTP/1.1\r\nhost: x\r\n\r\n")
        assert not plain.recv(100).startswith(b"HTTP")


def test_real_supernodes_with_an_unknown_key_a_wrong_authority_or_a_revoked_key_stay_out(
    lab, tmp_path, monkeypatch
):
    monkeypatch.setenv("FLWR_HOME", str(tmp_path))
    (tmp_path / "other.pem").write_bytes(certificates.new_authority()[1])
    stranger, misled, revoked = (
        lab.join("stranger", admit=False),
        lab.join("misled"),
        lab.join("revoked"),
    )
    nodes = [stock_node(lab, home, lab.federation.authority) for home in (stranger, revoked)]
    nodes.append(stock_node(lab, misled, tmp_path / "other.pem"))
    until(lambda: node_of(revoked.request.key) in lab.running.link.get_node_ids())
    command("server", "revoke", lab.path, "revoked")
    assert not {node_of(h.request.key) for h in (stranger, misled, revoked)} & set(
        lab.running.link.get_node_ids()
    )
    until(lambda: "CERTIFICATE_VERIFY_FAILED" in nodes[2].said())
    until(lambda: stranger.request.fingerprint in lab.status.knocks)
    with fleet(lab, revoked) as client, pytest.raises(httpx.HTTPStatusError, match="401"):
        client.PullMessages(
            fleet_pb2.PullMessagesRequest(node=Node(node_id=node_of(revoked.request.key)))
        )
    assert "SuperNode ID" in nodes[1].said()
    assert "SuperNode ID" not in nodes[0].said() + nodes[2].said()
    assert "not admitted" in command("site", "doctor", revoked.folder, status=2)
    assert f"{stranger.request.fingerprint}: This key is not admitted" in command(
        "server", "doctor", lab.path, status=2
    )
    for node in nodes:
        node.kill()


def test_a_site_cannot_send_orders_to_another(lab):
    sender, victim = lab.join("sender"), node_of(lab.member.request.key)
    order = Message(RecordDict(), victim, "train")
    order.metadata.__dict__["_message_id"] = order.object_id
    request = fleet_pb2.PushMessagesRequest(
        node=Node(node_id=node_of(sender.request.key)),
        messages_list=[message_to_proto(order)],
        message_object_trees=[get_object_tree(order)],
    )
    with fleet(lab, sender) as client:
        assert not client.PushMessages(request).objects_to_push
    assert not lab.running.link._state.message_ins_store


def test_the_doctor_passes_a_sound_site(lab):
    assert "problem" not in command("site", "doctor", lab.member.folder)


def test_both_doctors_find_a_version_mismatch_and_clock_skew(lab, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(diagnostics, "VERSION", "0.0.1")
        assert "Version mismatch" in command("site", "doctor", lab.member.folder, status=2)
    until(lambda: "Version" in lab.status.knocks.get("member", ""))
    assert "member: Version mismatch" in command("server", "doctor", lab.path, status=2)
    with monkeypatch.context() as patch:
        patch.setattr(gateway, "time", type("Slow", (), {"time": lambda: time.time() - 60}))
        assert "s ahead of the coordinator's" in command(
            "site", "doctor", lab.member.folder, status=2
        )
    until(lambda: "Clock" in lab.status.knocks.get("member", ""))
    assert "member: Clock skew" in command("server", "doctor", lab.path, status=2)
    command("site", "doctor", lab.member.folder)
    until(lambda: "member" not in lab.status.knocks)


@pytest.mark.parametrize(
    ("host", "days", "at_site", "at_coordinator"),
    [
        ("127.0.0.1", -1, "has expired", "has expired"),
        ("other.example", 9, "Wrong host name", "mismatch"),
    ],
)
def test_a_bad_certificate_is_found_and_renewed_without_a_restart(
    lab, host, days, at_site, at_coordinator
):
    key = lab.federation.authority_key.read_bytes()
    lab.federation.certificate.write_bytes(certificates.issue(key, Address(host, 1), days=days))
    assert at_site in command("site", "doctor", lab.member.folder, status=2)
    assert at_coordinator in command("server", "doctor", lab.path, status=2)
    assert "need do nothing" in command("server", "renew", lab.path)
    command("site", "doctor", lab.member.folder)


def test_the_doctor_names_a_closed_port_a_wrong_authority_and_an_unknown_host(lab, monkeypatch):
    def found(**changes):
        return diagnostics.problems(
            diagnostics.check_connection(lab.federation.invitation.model_copy(update=changes))
        )[0]

    def unknown(*_):
        raise socket.gaierror(socket.EAI_NONAME, "unknown")

    assert "is closed" in found(address=f"127.0.0.1:{free_port()}")
    assert "not from the invitation's authority" in found(
        authority=certificates.new_authority()[1].decode()
    )
    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    assert "Wrong host name" in found()


def test_the_page_is_read_only_and_for_this_machine(lab):
    url = lab.running.board.snapshot().page
    assert url.startswith("http://127.0.0.1:")
    with httpx.Client(trust_env=False) as browser:
        assert browser.get(url).status_code == 200
        assert browser.post(url).status_code == 405
        assert browser.get(url, headers={"host": "rebound.example"}).status_code == 400


def test_the_page_updates_itself_in_a_real_browser(lab, tmp_path, monkeypatch):
    board, hostile = lab.running.board, "<script>document.title='ran'</script>"
    first = board.snapshot().model_copy(update={"sites": {"before": "ready"}})
    later = first.model_copy(update={"sites": {hostile: "ready"}})
    views = iter([first])
    monkeypatch.setattr(board, "snapshot", lambda: next(views, later))
    page = browse(first.page, tmp_path, "--virtual-time-budget=5000")
    assert hostile in page.text
    assert "before" not in page.text
    assert [tag for tag, _ in page.tags].count("script") == 1
