"""Creating a federation and joining it, with the mistakes that people make."""

import shutil
import stat
import subprocess

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from client.eeg.windows import Windows
from client.federation.local_data import LocalData, recordings_in
from client.federation.membership.approvals import Approvals
from client.federation.membership.holdout import divide
from client.federation.membership.peers import trusted
from client.federation.membership.policy import Policy
from fedeeg.errors import InputError
from models.registry import build_model
from parties import ROOT, Lab, command, program, write_site
from server.enrolment import certificates
from study.defaults import read_study
from study.network.address import Address, parse_address
from study.network.enrolment import Invitation, Request, read_flat_toml
from study.network.identity import fingerprint


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        yield lab


def test_private_keys_are_private_and_in_nothing_that_is_sent(lab):
    home = lab.join("North")
    files = [path for path in lab.root.rglob("*") if path.is_file()]
    secret = {path for path in files if b"PRIVATE KEY" in path.read_bytes()}
    assert secret == {home.key_file, lab.federation.certificate, lab.federation.authority_key}
    assert {stat.S_IMODE(path.stat().st_mode) for path in secret} == {0o600}
    home.key_file.chmod(0o644)
    assert "Other users can read" in command("site", "doctor", home.folder, status=2)


def test_a_wrong_or_missing_fingerprint_changes_nothing(lab, tmp_path):
    home, wrong = lab.join("North", admit=False), fingerprint("another")
    for told in (["--fingerprint", wrong], ["--fingerprint", ""], []):
        command("server", "admit", lab.path, home.path / "request.toml", *told, status=2)
        command("site", "join", tmp_path, lab.path / "invitation.toml", *told, status=2)
    assert not lab.federation.roster.everyone()
    assert not (tmp_path / "fedeeg-site").exists()
    spoken = home.request.fingerprint.upper().replace("-", " ")
    command("server", "admit", lab.path, home.path / "request.toml", "--fingerprint", spoken)
    assert home.request.fingerprint in command("server", "sites", lab.path)


def test_papers_survive_mail_and_refuse_changes(lab, tmp_path):
    home, copy = lab.join("Süd"), tmp_path / "copy.toml"
    for path, kind in (
        (home.path / "request.toml", Request),
        (lab.path / "invitation.toml", Invitation),
    ):
        copy.write_bytes(path.read_text("utf-8").replace("\n", " \r\n\r\n  ").encode("utf-16"))
        assert read_flat_toml(copy, kind) == read_flat_toml(path, kind)
    copy.write_text((home.path / "request.toml").read_text("utf-8").replace("Süd", "Nord"))
    with pytest.raises(InputError, match="changed after the site made it"):
        read_flat_toml(copy, Request)
    with pytest.raises(InputError, match="is no request"):
        read_flat_toml(lab.path / "invitation.toml", Request)


def test_a_name_is_one_site_and_a_revoked_key_stays_revoked(lab):
    def admit(home, status):
        request = home.path / "request.toml"
        return command(
            "server",
            "admit",
            lab.path,
            request,
            "--fingerprint",
            home.request.fingerprint,
            status=status,
        )

    first = lab.join("North")
    assert "Revoke it first" in admit(lab.join("north", admit=False), 2)
    assert "Did you mean 'North'" in command("server", "revoke", lab.path, "Nort", status=2)
    command("server", "revoke", lab.path, "north")
    assert "--new-key" in admit(first, 2)
    told = fingerprint(first.invitation.identity)
    command(
        "site",
        "join",
        first.folder,
        lab.path / "invitation.toml",
        "--fingerprint",
        told,
        "--new-key",
    )
    admit(first, 0)
    assert [member.name for member in lab.federation.roster.admitted().values()] == ["North"]


def test_approvals_do_not_follow_a_site_to_another_federation(lab, tmp_path):
    home, (_, study) = lab.join("North"), lab.study(approve=[])
    Approvals(home).set(study, "approved")
    lab.join("North", home.folder)
    assert Approvals(home).state(study) == "approved"
    (tmp_path / "other").mkdir()
    Lab(tmp_path / "other").join("North", home.folder)
    assert Approvals(home).state(study) == "withdrawn"


def test_an_own_certificate_is_checked_before_anything_is_written(tmp_path):
    key, authority = certificates.new_authority()
    (tmp_path / "root.pem").write_bytes(authority)
    (tmp_path / "own.pem").write_bytes(certificates.issue(key, Address("eeg.example.org", 1)))
    own = [
        "--certificate",
        tmp_path / "own.pem",
        "--key",
        tmp_path / "own.pem",
        "--authority",
        tmp_path / "root.pem",
    ]
    assert "mismatch" in command(
        "server", "init", tmp_path / "lab", "--address", "other.example", *own, status=2
    )
    assert not (tmp_path / "lab").exists()
    lab = Lab(tmp_path, "--address", "eeg.example.org", *own)
    assert lab.federation.invitation.authority.encode() == authority
    assert "--certificate" in command("server", "renew", lab.path, status=2)
    command("server", "renew", lab.path, *own[:4])
    assert "already" in command("server", "init", lab.path, "--address", "x", status=2)


@given(
    st.text("a1.:[]/-", max_size=12) | st.ip_addresses().map(lambda ip: str(Address(str(ip), 80)))
)
def test_an_address_is_refused_or_reads_back_the_same(text):
    try:
        address = parse_address(text)
    except InputError:
        assert not text.endswith(":80")
    else:
        assert parse_address(str(address)) == address


@given(
    st.lists(st.sampled_from([(0,), (1,), (0, 1)]), min_size=1, max_size=20),
    st.floats(0, 0.9),
    st.integers(1, 6),
    st.sets(st.integers(0, 19).map(str)),
)
def test_held_out_people_never_trained_and_leave_enough_who_do(classes, share, least, trained):
    subjects, labels = map(
        np.array, zip(*[(str(n), c) for n, own in enumerate(classes) for c in own], strict=True)
    )
    windows = Windows(
        signals=labels, labels=labels, subjects=subjects, recordings=subjects, starts=labels
    )
    cohort = divide(windows, Policy(min_subjects=least, held_out=share), trained, set())
    assert sorted(cohort.training + cohort.held_out) == sorted(set(subjects))
    assert not trained & set(cohort.held_out)
    assert len(cohort.training) >= min(least, len(classes))
    assert set(labels[np.isin(subjects, cohort.training)]) == set(labels)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "deploy/studies").glob("*.toml")), ids=lambda p: p.name
)
def test_the_example_studies_build(path):
    assert build_model(read_study(path).spec).classifier.out_features == 2


@pytest.mark.parametrize("unit", ["fedeeg-server", "fedeeg-site"])
def test_systemd_accepts_the_units(unit, tmp_path):
    text = (ROOT / f"deploy/{unit}.service").read_text()
    (tmp_path / f"{unit}.service").write_text(text.replace("/opt/fedeeg/bin", str(tmp_path)))
    shutil.copy(shutil.which("true"), tmp_path / unit)
    done = subprocess.run(
        [program("systemd-analyze"), "verify", tmp_path / f"{unit}.service"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0
    assert unit not in done.stderr + done.stdout  # an unknown key is only a warning


def test_the_container_files_name_what_exists():
    services = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]
    assert (ROOT / "deploy" / services["coordinator"]["command"][-1][1:]).is_file()
    lines = (ROOT / "deploy/Dockerfile").read_text().splitlines()
    copied = {name for line in lines if line.startswith("COPY") for name in line.split()[1:-1]}
    assert copied >= {"models", "study", "client", "server", "sim"}
    assert all((ROOT / name).exists() for name in copied)


def test_approve_shows_the_latest_offer_and_withdraw_passes_a_damaged_one(lab):
    approvals = Approvals(home := lab.join("North"))
    first, second = (lab.study(approve=[], seed=seed)[1] for seed in (1, 2))
    for study in (first, second, first):
        approvals.note(study)
    assert approvals.latest().study == first
    approvals.set(first, "approved")
    (home.path / "studies" / f"{second.hash}.json").write_text("")
    command("site", "withdraw", home.folder)
    assert approvals.state(first) == "withdrawn"


def test_a_study_that_is_refused_uses_up_nobody(lab, write_eegmat):
    files = sorted(write_eegmat(lab.root / "noise", 5).glob("*.edf"))
    home = lab.join("South", write_site(lab.root / "south", "South", files, 8))
    data, (_, study) = LocalData(home, recordings_in(home)), lab.study(approve=[])
    (home.path / "policy.toml").write_text("min_subjects = 30")
    with pytest.raises(InputError, match="min_subjects"):
        data.training(study)
    (home.path / "policy.toml").write_text("")
    with pytest.raises(InputError, match="sets nothing"):
        data.training(study)
    (home.path / "policy.toml").write_text("format = 1")
    assert len(data.for_study(study).split.held_out) == 1


def test_lost_and_damaged_papers_block_neither_joining_nor_revoking(lab):
    home = lab.join("North")
    request = (home.path / "request.toml").rename(lab.root / "sent.toml")
    (home.path / "invitation.toml").write_text("damaged")
    assert lab.join("North", home.folder).request.key == read_flat_toml(request, Request).key
    (lab.path / "federation.toml").write_text("nme = 1")
    command("server", "revoke", lab.path, "North")
    (lab.path / "sites.json").unlink()
    assert "was revoked" in command(
        "server", "admit", lab.path, request, "--fingerprint", home.request.fingerprint, status=2
    )


def test_a_peers_new_key_replaces_its_old_one(lab):
    home = lab.join("North")
    for peer in (lab.join("South", admit=False), lab.join("south", admit=False)):
        told = "--fingerprint", peer.request.fingerprint
        command("site", "trust", home.folder, peer.path / "request.toml", *told)
    assert [one.key for one in trusted(home)] == [peer.request.key]
