"""Joining by invitation, the group and the profile, over real TLS."""

import asyncio
import json
import re

import pytest
from starlette.responses import Response, StreamingResponse

from client.federation import application
from client.federation.membership import peers
from client.federation.membership.group import confirm_group, fetch_group
from client.federation.membership.home import Home
from client.federation.profile import make_profile
from fedeeg.errors import InputError
from parties import Lab, command, write_cued, write_site
from receptions import enrolled, listening
from server.enrolment import invitations as stored
from server.enrolment.invitations import Invitations
from server.enrolment.profiles import profiles
from server.enrolment.roster import Roster
from study.file import flat_toml
from study.network import identity, letters
from study.network.codes import group_code
from study.network.enrolment import Request, read_invitation


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        lab.enter_context(listening(lab.federation))
        lab.invitations = Invitations(lab.federation)
        for name in ("a", "b"):
            (tmp_path / name).mkdir()
        yield lab


def events(party):
    return [entry.get("type", entry["event"]) for entry in party.audit.read()]


def digits(said):
    return re.findall(r"(?<![\w-])\d{4}-\d{4}(?![\w-])", said)


def test_one_call_admits_a_site_and_nobody_acts_before_it(lab):
    file, home = lab.root / "sent.toml", Home(lab.root / "a")
    command("server", "invite", lab.path, "Łódź", "--out", file)
    assert "has arrived" in command("server", "admit", lab.path, "łódź", "--code", "1", status=2)
    [code] = digits(command("site", "join", home.folder, file))
    listed = command("server", "sites", lab.path)
    assert "as Łódź: waiting" in listed and not digits(listed)
    for wrong in ([], ["--code", "1234"], ["--code", "0000 0000"]):
        command("server", "admit", lab.path, "Łódź", *wrong, status=2)
    assert not lab.federation.roster.everyone()
    [answer] = digits(command("server", "admit", lab.path, "Łódź", "--code", code))
    assert answer in command("server", "sites", lab.path)
    assert answer in command("server", "admit", lab.path, "Łódź", status=2)  # a second time
    assert "not the answer" in command("site", "confirm", home.folder, code, status=2)
    assert "fedeeg-site confirm" in command("site", "start", home.folder, status=2)
    command("site", "confirm", home.folder, *answer.split("-"))
    assert "problem" not in command("site", "doctor", home.folder)
    assert "ledger is whole" in command("site", "verify", home.folder)
    assert events(home) == ["request", "wrong answer", "joined"]
    assert events(lab.federation)[1:] == [
        "invited", "invitation used", "requested", "wrong code", "admitted", "code confirmed",
    ]  # fmt: skip
    secret = read_invitation(file).secret.encode()
    assert [p for p in lab.root.rglob("*") if p.is_file() and secret in p.read_bytes()] == [file]


def test_a_used_invitation_serves_only_the_same_request(lab):
    paper = lab.invitations.invite("North")
    call = application.apply(lab.root / "a", paper, name=None)
    with pytest.raises(InputError, match="used already"):
        application.apply(lab.root / "b", paper, name=None)
    with pytest.raises(InputError, match="was used as North"):
        application.apply(lab.root / "a", paper, name="South")
    assert application.apply(lab.root / "a", paper, name=None) == call
    application.abandon(lab.root / "a")  # the same key with another nonce would be another guess
    with pytest.raises(InputError, match="used already"):
        application.apply(lab.root / "a", paper, name=None)
    assert events(lab.federation).count("requested") == 1


@pytest.mark.parametrize("lost", [1, 2])
def test_a_lost_reply_is_mended_by_trying_again(lab, monkeypatch, lost):
    paper, post, replies = lab.invitations.invite("North"), letters.post, []

    def losing(*arguments, **options):
        replies.append(post(*arguments, **options))
        if len(replies) == lost:
            raise InputError("lost")
        return replies[-1]

    monkeypatch.setattr(letters, "post", losing)
    with pytest.raises(InputError, match="lost"):
        application.apply(lab.root / "a", paper, name=None)
    call = application.apply(lab.root / "a", paper, name=None)
    assert lab.invitations.admit("North", call.code).endswith(call.answer)


def test_a_site_keeps_the_first_nonce_that_it_was_given(lab, monkeypatch):
    paper = lab.invitations.invite("North")
    call = application.apply(lab.root / "a", paper, name=None)
    monkeypatch.setattr(Invitations, "receive", lambda *_: "0" * 64)
    assert application.apply(lab.root / "a", paper, name=None) == call


def test_an_expired_cancelled_replaced_or_turned_down_invitation_is_refused(lab, monkeypatch):
    def refused(paper, why):
        with pytest.raises(InputError, match=why):
            application.apply(lab.root / "a", paper, name=None)

    old, new = lab.invitations.invite("North"), lab.invitations.invite("north", days=1)
    refused(old, "cancelled")
    refused(new.model_copy(update={"secret": "0" * 64, "site": "x"}), "does not know")
    with monkeypatch.context() as patch:
        patch.setattr(stored, "timestamp", lambda: new.expires)
        refused(new.model_copy(update={"expires": "2999"}), "has expired")
        assert "expired" in command("server", "sites", lab.path)
    call = application.apply(lab.root / "a", new, name=None)
    assert "turned down" in command("server", "cancel", lab.path, "North")
    refused(new, "turned down")
    command("server", "admit", lab.path, "North", "--code", call.code, status=2)
    for days in ("0", "91", "nan"):
        command("server", "invite", lab.path, "North", "--days", days, status=2)


def test_someone_in_between_is_found_by_both_people(lab):
    (lab.root / "other").mkdir()
    real, false = lab.invitations.invite("North"), Lab(lab.root / "other")
    theirs = Invitations(false.federation)
    with listening(false.federation):
        misled = application.apply(lab.root / "a", theirs.invite("North"), name=None)
    between = application.apply(lab.root / "b", real, name=None)
    with pytest.raises(InputError, match="not the code"):
        lab.invitations.admit("North", misled.code)
    with pytest.raises(InputError, match="not the answer"):
        application.confirm(lab.root / "a", between.answer)
    assert not Home(lab.root / "a").has_joined
    with pytest.raises(InputError, match="not from the invitation's authority"):
        pinned = real.model_copy(update={"authority": false.federation.invitation.authority})
        application.apply(lab.root / "a", pinned, name=None)


def test_a_taken_name_or_a_revoked_key_does_not_use_up_the_invitation(lab):
    home = enrolled(lab, "North")
    old, paper = home.request.key, lab.invitations.invite("South")
    with pytest.raises(InputError, match="another site's"):
        application.apply(lab.root / "a", paper, name="NORTH")
    lab.federation.roster.revoke("North")
    with pytest.raises(InputError, match="was revoked"):
        application.apply(home.folder, paper, name=None)
    call = application.apply(home.folder, paper, name=None, new_key=True)
    assert identity.public_pem(home.key) == old
    lab.invitations.admit("South", call.code)
    application.confirm(home.folder, call.answer)
    assert list(lab.federation.roster.admitted()) == [identity.public_pem(home.key)] != [old]


def test_an_invitation_survives_mail_and_says_when_it_is_cut_short(lab):
    paper, file = lab.invitations.invite("Süd"), lab.root / "copy.toml"
    text = flat_toml(paper).decode()
    file.write_bytes(text.replace("\n", " \r\n\r\n  ").encode("utf-16"))
    assert read_invitation(file) == paper
    file.write_text(text[: text.index("secret")], "utf-8")
    with pytest.raises(InputError, match="needs secret"):
        read_invitation(file)


def test_an_invitation_is_found_in_a_whole_email(lab):
    paper, file = lab.invitations.invite('St Mary\'s "East" wing'), lab.root / "mail.txt"
    text = flat_toml(paper).decode()
    for mail in (
        text * 2,
        f"Dear Ann,\n```\n{text}```\nBob",
        "> " + text.replace("\n", "\r\n> "),
        text.replace("secret = ", "secret =\n").replace(" UTC", "\nUTC"),
        text.replace(' = "', "\u00a0= \u201c").replace('"\n', "\u201d\n"),
        text.replace("\n", " "),
    ):
        file.write_bytes(mail.encode())
        assert read_invitation(file) == paper
    other = flat_toml(lab.invitations.invite("South")).decode()
    for mail, words in ((text + other, "several invitations"), (text[:-9], "no whole invitation")):
        file.write_bytes(mail.encode())
        with pytest.raises(InputError, match=words):
            read_invitation(file)


def trusted(home):
    return sorted(peer.site for peer in peers.trusted(home))


def test_sites_confirm_one_group_and_each_change_of_it(lab):
    north, south, _ = (enrolled(lab, name) for name in ("North", "South", "West"))
    code = fetch_group(south).code
    assert code in command("site", "group", north.folder) and not trusted(north)
    assert len(code.replace("-", "")) * 4 == 192
    command("site", "group", north.folder, "--code", code.upper().replace("-", " "))
    assert trusted(north) == ["South", "West"]
    lab.federation.roster.revoke("West")
    enrolled(lab, "East")
    said = command("site", "group", north.folder)
    assert "East: not trusted yet" in said and "West: trusted, but not in this group" in said
    command("site", "group", north.folder, "--code", code, status=2)
    with pytest.raises(InputError, match="changed since it was shown"):
        confirm_group(north, fetch_group(south).code, shown=code)
    assert trusted(north) == ["South", "West"]
    assert confirm_group(north, fetch_group(south).code).is_confirmed
    assert trusted(north) == ["East", "South"]
    assert events(north)[-3:] == ["group confirmed", "distrusted", "trusted"]


def test_a_swapped_key_in_the_group_confirms_nothing(lab, monkeypatch):
    north, south, west = (enrolled(lab, name) for name in ("North", "South", "West"))
    code, false = fetch_group(south).code, Request.signed("South", identity.new_key())
    renamed = south.request.model_copy(update={"site": "East"})
    for shown, why in (
        ([north.request, false, west.request], "not the code"),
        ([north.request, south.request, false, west.request], "twice"),
        ([north.request, renamed, west.request], "forged"),
        ([south.request, west.request], "lacks this site's key"),
    ):
        with monkeypatch.context() as patch, pytest.raises(InputError, match=why):
            patch.setattr(Roster, "requests", lambda _, shown=shown: shown)
            confirm_group(north, code)
    assert not trusted(north)
    confirm_group(north, code)
    monkeypatch.setattr(Roster, "requests", lambda _: [north.request, false, west.request])
    assert "South: ITS KEY HAS CHANGED" in command("site", "group", north.folder)
    assert false.key not in [peer.key for peer in peers.trusted(north)]


def test_a_site_that_an_earlier_release_admitted_enters_the_group(lab):
    old, file = lab.join("Old"), lab.path / "sites.json"
    content = json.loads(file.read_text())
    del content["sites"][0]["signature"]
    file.write_text(json.dumps(content))
    new = enrolled(lab, "New")
    assert not fetch_group(new).others
    assert fetch_group(old).code == fetch_group(new).code == group_code([old.request, new.request])


def test_a_coordinator_cannot_flood_hold_or_advise_a_site(tmp_path, monkeypatch):
    async def dripping():
        while True:
            yield b" "
            await asyncio.sleep(0.01)

    def refused(response, why):
        with listening(lab.federation, response), pytest.raises(InputError, match=why):
            fetch_group(home)

    home = (lab := Lab(tmp_path)).join("North")
    refused(Response(b" " * 2**21), "too large")
    refused(Response("Send your key", 403, {letters.REFUSAL_HEADER: "Send it"}), "not fedeeg")
    monkeypatch.setattr(letters, "_WHOLE_SECONDS", 0.3)
    refused(StreamingResponse(dripping()), "cannot be reached")


def test_a_profile_leaves_only_when_asked_and_is_logged(lab, write_eegmat):
    files = sorted(write_eegmat(lab.root / "noise", 2).glob("*.edf"))
    home = enrolled(lab, "North", write_site(lab.root / "north", "North", files, 8))
    assert "Classes: arithmetic, rest" in command("site", "profile", home.folder, status=2)
    assert profiles(lab.federation) == {"North": None}
    for _ in range(2):
        command("site", "profile", home.folder, "--send")
    sent = profiles(lab.federation)["North"]
    assert (sent.level, "Cz" in sent.channels) == ("window", True)
    assert home.audit.read()[-1]["fields"] == sent.model_dump(exclude={"format"})
    assert events(lab.federation).count("profile") == 1
    settings = home.folder / "site.toml"
    settings.write_text(settings.read_text().replace("arithmetic", "rest"))
    command("site", "profile", home.folder, "--send")
    assert profiles(lab.federation)["North"].level == "subject"


def test_a_profile_has_the_shared_channels_and_the_lowest_rate(tmp_path, write_eegmat):
    files = sorted(write_eegmat(tmp_path / "noise", 1).glob("*.edf"))
    folder = write_site(tmp_path / "site", "North", files, 8)
    settings = (folder / "site.toml").read_text()
    write_cued(folder, "7")
    entry = '[[recordings]]\nfile = "*.fif"\nranges = [{ end = 8, class = "rest" }]\n'
    (folder / "site.toml").write_text(settings + entry)
    made = make_profile(folder)
    assert (made.channels, made.sfreq) == (["Fp1", "Fp2"], 100)  # the EDFs' rate; the FIF has 128
