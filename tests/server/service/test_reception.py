"""The limits of the routes for joining, at the coordinator's own port and behind nginx."""

import http.client
import ssl
import time
from types import SimpleNamespace

import pytest

from client.federation import application
from client.federation.membership.group import fetch_group
from fedeeg.errors import InputError
from parties import ROOT, Lab, program, until
from receptions import enrolled, listening
from server.enrolment import reception
from server.enrolment.invitations import Invitations
from study.network import diagnostics, identity, letters
from study.network.address import free_port
from study.network.codes import hashed
from study.network.enrolment import Request
from study.network.letters import GROUP, PROFILE, REQUEST, Application, Letter
from study.network.profile import Profile

SMALL = Profile(classes=["rest"], channels=["Cz"], sfreq=128, level="window")


def start_nginx(lab):
    text = (ROOT / "deploy/nginx.conf").read_text()
    text = text.replace("listen 443", f"listen {lab.federation.address}")
    text = text.replace("/var/lib/fedeeg/federation", str(lab.path))
    text = text.replace("https://127.0.0.1:8443", f"https://{lab.federation.listen}")
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    temporary = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    (file := lab.root / "nginx.conf").write_text(
        f"daemon off; master_process off; pid pid; events {{}} http {{ access_log access; {temporary}\n{text} }}"
    )
    lab.spawn(program("nginx"), "-p", lab.root, "-c", file, "-e", "stderr")
    until(lambda: not diagnostics.problems(diagnostics.check_connection(lab.federation.invitation)))


@pytest.fixture(params=["direct", "nginx"])
def lab(request, tmp_path, monkeypatch):
    """The allowances' clock stands still, until a test moves it."""
    clock = SimpleNamespace(now=0, time=time.time, monotonic=lambda: clock.now)
    monkeypatch.setattr(reception, "time", clock)
    inner = ["--listen", f"127.0.0.1:{free_port()}"] * (request.param == "nginx")
    with Lab(tmp_path, "--address", f"127.0.0.1:{free_port()}", *inner) as lab:
        lab.enter_context(listening(lab.federation))
        if inner:
            start_nginx(lab)
        lab.clock = clock
        yield lab


def post(lab, route, sender, body=b"{}", method="POST", **headers):
    address, trust = (
        lab.federation.address,
        ssl.create_default_context(cafile=lab.federation.authority),
    )
    connection = http.client.HTTPSConnection(address.host, address.port, context=trust, timeout=60)
    try:
        connection.request(method, route, body, {letters.SENDER_HEADER: sender} | headers)
        return connection.getresponse().status
    finally:
        connection.close()


def files(lab):
    return {path: path.read_bytes() for path in lab.path.rglob("*") if path.is_file()}


def test_a_request_is_limited_in_size(lab):
    secret, most = Invitations(lab.federation).invite("North").secret, letters.MAX_LETTER_BYTES
    before = files(lab)
    assert post(lab, REQUEST, secret, b" " * most) == 400
    assert post(lab, REQUEST, secret, b"x", **{"content-length": str(most + 1)}) == 413
    unannounced = b"%x\r\n%s\r\n0\r\n\r\n" % (most + 1, b" " * (most + 1))
    assert post(lab, REQUEST, secret, unannounced, **{"transfer-encoding": "chunked"}) == 413
    for other in (f"{REQUEST}/", f"{REQUEST}?x", "/v1/join/reques%74", "/v1/join/other"):
        assert post(lab, other, secret) == 404
    assert post(lab, REQUEST, secret, method="GET") in (403, 404)
    assert files(lab) == before


def test_strangers_are_limited_in_rate_leave_no_trace_and_lock_nobody_out(lab):
    member, (burst, seconds) = enrolled(lab, "North"), reception.RATES[REQUEST]
    before = files(lab)
    assert [post(lab, REQUEST, str(n)) for n in range(burst + 2)] == [403] * burst + [429] * 2
    for _ in range(reception.RATES[PROFILE][0] + 1):
        assert post(lab, PROFILE, member.request.fingerprint) == 429
    assert files(lab) == before
    letters.post(member.invitation, PROFILE, SMALL, member.key, reply=letters.Receipt)
    assert [site.site for site in fetch_group(enrolled(lab, "South")).others] == ["North"]
    lab.clock.now += seconds
    assert [post(lab, REQUEST, "x") for _ in range(2)] == [403, 429]


@pytest.mark.parametrize("lab", ["direct"], indirect=True)
def test_an_invitation_and_a_member_are_limited_in_rate_too(lab):
    member, paper = enrolled(lab, "North"), Invitations(lab.federation).invite("South")
    (folder := lab.root / "south").mkdir()
    for _ in range(reception.RATES[REQUEST][0] - 1):  # the first takes two letters
        application.apply(folder, paper, name=None)
    with pytest.raises(InputError, match="too often"):
        application.apply(folder, paper, name=None)
    for _ in range(reception.RATES[PROFILE][0]):
        letters.post(member.invitation, PROFILE, SMALL, member.key, reply=letters.Receipt)
    with pytest.raises(InputError, match="too often"):
        letters.post(member.invitation, PROFILE, SMALL, member.key, reply=letters.Receipt)


@pytest.mark.parametrize("lab", ["direct"], indirect=True)
def test_only_an_admitted_key_with_a_fresh_signature_gets_the_group(lab):
    member, to = enrolled(lab, "North"), lab.federation.invitation

    def status(key=member.key, route=GROUP, to=to, **changes):
        letter = Letter.signed(to, route, member.request, key).model_copy(update=changes)
        return post(lab, GROUP, member.request.fingerprint, letter.model_dump_json().encode())

    assert status() == 200
    assert status(identity.new_key()) == 403
    assert status(route=PROFILE) == status(time=time.time() + 1) == status(signature="x") == 400
    assert status(to=to.model_copy(update={"address": "other.example:1"})) == 400
    lab.clock.time = lambda: time.time() + 400
    assert status() == 403
    lab.clock.time = time.time
    lab.federation.roster.revoke("North")
    for home in (member, lab.join("Waiting", admit=False)):
        with pytest.raises(InputError, match="not admitted"):
            fetch_group(home)


@pytest.mark.parametrize("lab", ["direct"], indirect=True)
def test_a_request_must_hold_its_key_and_keep_its_commitment(lab):
    invitations, key = Invitations(lab.federation), identity.new_key()
    paper, request = invitations.invite("North"), Request.signed("North", key)

    def status(key, nonce=None):
        content = Application(request=request, commitment=hashed("nonce", "a" * 64), nonce=nonce)
        letter = Letter.signed(paper.common, REQUEST, content, key)
        return post(lab, REQUEST, paper.secret, letter.model_dump_json().encode())

    assert (status(identity.new_key()), invitations.find("North").state) == (400, "unused")
    assert status(key) == 200
    assert (status(key, "b" * 64), invitations.find("North").state) == (400, "begun")
    assert (status(key, "a" * 64), invitations.find("North").state) == (200, "waiting")
