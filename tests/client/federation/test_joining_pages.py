"""Joining from the site's page and the coordinator's."""

import html
import re
from functools import partial

import pytest

from client.console.app import site_console
from client.console.site import Site
from client.federation.membership import peers
from client.federation.membership.group import fetch_group
from consoles import Visitor
from fedeeg.pages.console.app import Console, open_console
from parties import Lab, until, write_site
from receptions import enrolled, listening
from server.console import sites
from server.console.desk import Desk
from server.console.federation import overview
from server.enrolment.profiles import profiles
from study.network.identity import fingerprint

HOSTILE = "<script>alert(1)</script>"


def sites_console(lab):
    desk = Desk(lab.path)
    return open_console(
        Console(
            role="Coordinator",
            name=lambda: "lab",
            tabs={"sites": "Sites"},
            views={name: partial(view, desk) for name, view in sites.VIEWS.items()},
            actions={name: partial(act, desk) for name, act in sites.ACTIONS.items()},
            record=lab.federation.audit.append,
        )
    )


@pytest.fixture
def lab(tmp_path, write_eegmat, monkeypatch):
    monkeypatch.setattr(Site, "_keep_started", lambda self: None)  # no study runs here
    monkeypatch.setattr("client.console.site._CHECK_SECONDS", 0.1)
    files = sorted(write_eegmat(tmp_path / "noise", 2).glob("*.edf"))
    site = Site(write_site(tmp_path / "north", "North", files, 8))
    with Lab(tmp_path) as lab:
        lab.enter_context(listening(lab.federation))
        lab.desk = Visitor(lab.enter_context(sites_console(lab)))
        lab.site, lab.home = Visitor(lab.enter_context(site_console(site))), site.home
        yield lab


def seen(visitor, page, words):
    return until(lambda: words in (shown := visitor.get(page)).said and shown)


def digits(shown):
    return set(re.findall(r"(?<![\w-])\d{4}-\d{4}(?![\w-])", shown.said))


def test_from_an_invitation_to_a_profile_and_a_confirmed_group(lab):
    made = lab.desk.post("invite", site=HOSTILE, days=2)
    text = html.unescape(re.search(r"readonly>(.*)</textarea>", made.text, re.DOTALL)[1])
    assert lab.desk.get("invitation-file", **made.url.params).text == text
    assert "the pasted text" in lab.site.post("join", text=text[:200]).said
    [code] = digits(lab.site.post("join", text=text))
    waiting = lab.desk.get("sites")
    assert f"{HOSTILE} asks to join" in waiting.said and not digits(waiting)
    assert HOSTILE not in waiting.text + made.text + lab.site.get("federation").text
    assert lab.desk.get("invitation", **made.url.params).status_code == 400
    assert "not the code" in lab.desk.post("admit", code="00000000", **waiting.hidden).said
    [answer] = digits(lab.desk.post("admit", code=code, **waiting.hidden))
    assert lab.desk.post("cancel-invitation", **waiting.hidden).status_code == 400  # a second tab
    assert lab.site.post("confirm-answer", answer=code).status_code == 400
    assert not lab.home.has_joined
    assert "Joined lab" in lab.site.post("confirm-answer", answer=answer).said

    shown = lab.site.get("profile")
    assert "arithmetic, rest" in shown.said
    settings = lab.home.folder / "site.toml"
    settings.write_text(settings.read_text().replace("arithmetic", "sums"))
    assert "nothing was sent" in lab.site.post("send-profile", **shown.hidden).said
    assert profiles(lab.federation) == {HOSTILE: None}
    assert "You sent one" in lab.site.post("send-profile", **lab.site.get("profile").hidden).said
    assert "rest, sums" in lab.desk.get("sites").said
    assert "The site's profile" in lab.site.get("sent").said

    south = enrolled(lab, "South")
    stale = seen(lab.site, "federation", "group of 2").hidden
    enrolled(lab, "West")
    for code in (stale["shown"], fetch_group(south).code):
        assert "has changed" in lab.site.post("confirm-group", code=code, heard=1, **stale).said
    fresh = lab.site.get("federation").hidden
    assert lab.site.post("confirm-group", code=code, **fresh).status_code == 400
    assert not peers.trusted(lab.home)
    lab.site.post("confirm-group", code=code, heard=1, **fresh)
    assert len(peers.trusted(lab.home)) == 2
    lab.desk.post("revoke", fingerprint=south.request.fingerprint)
    seen(lab.site, "federation", "The group has changed")
    lab.desk.post("revoke", fingerprint=lab.home.request.fingerprint)
    seen(lab.site, "federation", "whether it was revoked")
    assert "Problem: This site's key is not admitted" in lab.site.post("examine-site").said


def test_terms_that_were_set_before_joining_are_kept(lab):
    terms = lab.site.get("privacy").hidden | {"min_subjects": "7"}
    assert "are saved" in lab.site.post("save-policy", **terms).said
    made = lab.desk.post("invite", site="North")
    [code] = digits(
        lab.site.post("join", text=lab.desk.get("invitation-file", **made.url.params).text)
    )
    assert "has asked to join" in lab.site.get().said
    assert overview(Desk(lab.path), None).values["asking"] == ["North"]
    [answer] = digits(lab.desk.post("admit", code=code, **lab.desk.get("sites").hidden))
    lab.site.post("confirm-answer", answer=answer)
    assert lab.home.policy.min_subjects == 7
    assert "Nothing has been spent" in lab.site.get("privacy").said


def test_the_files_work_from_the_pages_too(lab):
    paper = {"file": ("invitation.toml", lab.desk.get("common-invitation").content)}
    told = fingerprint(lab.federation.invitation.identity)
    assert told in lab.desk.get("sites").said
    for wrong in ("", fingerprint("another")):
        assert lab.site.post("join", paper, fingerprint=wrong).status_code == 400
    assert "Joined as North" in lab.site.post("join", paper, fingerprint=told).said
    request = {"request": ("request.toml", lab.site.get("request-file").content)}
    assert lab.desk.post("admit-file", request, fingerprint=told).status_code == 400
    lab.desk.post("admit-file", request, fingerprint=lab.home.request.fingerprint)
    seen(lab.site, "federation", "has admitted North")
    south = lab.join("South")
    theirs = {"request": ("request.toml", south.identity_file.read_bytes())}
    assert lab.site.post("trust-file", theirs, fingerprint=told).status_code == 400
    lab.site.post("trust-file", theirs, fingerprint=south.request.fingerprint)
    assert [peer.site for peer in peers.trusted(lab.home)] == ["South"]
    lab.site.post("distrust", fingerprint=south.request.fingerprint)
    assert not peers.trusted(lab.home)


def test_a_refused_request_can_be_mended_and_damage_hides_no_control(lab):
    enrolled(lab, "South")
    made = lab.desk.post("invite", site="North")
    paper = {"file": ("a.toml", lab.desk.get("invitation-file", **made.url.params).content)}
    assert "another site's" in lab.site.post("join", paper, name="south").said
    assert "Send the request again" in lab.site.get("federation").said
    assert digits(lab.site.post("send-request", name="North"))
    lab.home.application_file.write_text("")
    (lab.path / "invitations.json").write_text("")
    for visitor, page, control in (
        (lab.site, "federation", "Ask to"),
        (lab.desk, "sites", "Revoke"),
    ):
        assert "is damaged" in (said := visitor.get(page).said) and control in said
