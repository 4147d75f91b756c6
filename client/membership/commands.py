"""The commands by which a site's people join, decide and check."""

from collections.abc import Iterator
from pathlib import Path

from client.membership import peers
from client.membership.approvals import Approvals
from client.membership.home import Home, open_home
from models.errors import InputError
from study.network import checkup
from study.network.checkup import Finding
from study.network.commands import compare_fingerprint, confirm, is_running
from study.network.identity import public_pem
from study.network.papers import Invitation, Request, read_paper
from study.query.schema import Proposal, Query, is_query, kind_of, read_query
from study.schema import SHORT_HASH, Study
from study.terminal import plain_console
from study.text import fold


def run_join(
    folder: Path, file: Path, *, name: str | None, fingerprint: str | None, new_key: bool
) -> None:
    from client.membership.join import join

    invitation = read_paper(file, Invitation)
    if not folder.is_dir():
        raise InputError(f"There is no folder at {folder}. Name the one with your recordings.")
    if Home(folder).has_joined and is_running(Home(folder).path):
        raise InputError("This site is running. Stop it before you join again.")
    if name is None and Home(folder).identity_file.exists():
        name = Home(folder).name
    elif name is None:
        from client.site.folder import open_folder

        name = open_folder(folder).name
    whose = f"{invitation.federation} at {invitation.address}"
    compare_fingerprint(invitation.identity, fingerprint, whose=whose)
    approved = [o for o in Approvals(Home(folder)).listed() if o.approved]
    home = join(folder, invitation, name=name, new_key=new_key)
    plain_console().print(
        f"Joined as {home.name}. Your terms are in {home.path / 'policy.toml'}.\n"
        f"Unless this key is admitted already, send {home.path / 'request.toml'} to the "
        f"coordinator. Tell them its fingerprint by another way:\n  {home.request.fingerprint}"
    )
    if any(Approvals(home).state(offer.study) != "approved" for offer in approved):
        plain_console().print("The invitation changed, so approve your running studies again.")


def run_approve(folder: Path, file: Path | None, digits: str | None) -> None:
    from client.membership.terms import require_terms
    from client.privacy.ledger import Ledger

    home = open_home(folder)
    study = _chosen(Approvals(home), file, digits)
    require_terms(home, study)
    if study.privacy and Approvals(home).state(study) not in ("approved", "withdrawn"):
        Ledger(home).require_round(study, study.privacy)
    text = _about_query(home, study) if isinstance(study, Query) else _about_study(home, study)
    plain_console().print(text + "\n")
    if digits is None:
        question = f"Approve this {kind_of(study).lower()}?"
        confirm(question, instead=f"--hash {study.hash[:SHORT_HASH]} to approve")
    Approvals(home).set(study, "approved")
    plain_console().print(f"Approved {study.hash[:SHORT_HASH]}.")


def _about_study(home: Home, study: Study) -> str:
    from client.membership.cohort import cohort_of
    from client.membership.summary import summary
    from client.membership.terms import require_subjects
    from client.site.cache import site_data
    from client.site.folder import open_folder

    cohort = cohort_of(home, study, site_data(open_folder(home.folder), study).windows)
    require_subjects(home, len(cohort.training))
    return summary(home, study, cohort)


def _about_query(home: Home, query: Query) -> str:
    from client.membership.query_summary import query_summary
    from client.node.holdings import Holdings, recordings_in

    answers = Holdings(home, recordings_in(home)).answers
    answers.require_ready(query)
    return query_summary(home, query, answers.draft(query))


def _chosen(approvals: Approvals, file: Path | None, digits: str | None) -> Proposal:
    from study.resolve import read_study

    if file:
        study = read_query(file) if is_query(file) else read_study(file)
        given = study.hash if digits is None else digits.strip().lower()
        if len(given) < SHORT_HASH or not study.hash.startswith(given):
            raise InputError(f"The hash of {file} is {study.hash[:SHORT_HASH]}, not {digits}.")
        return study
    if digits is not None:
        return approvals.find(digits).study
    if latest := approvals.latest():
        return latest.study
    raise InputError(
        "No study was offered yet. Start this site so that the coordinator can offer one, or "
        "name the study's file."
    )


def run_withdraw(folder: Path, digits: str | None) -> None:
    approvals = Approvals(open_home(folder))
    chosen = [approvals.find(digits)] if digits else approvals.listed()
    hashes = [offer.hash[:SHORT_HASH] for offer in chosen if offer.approved]
    for one in hashes:
        approvals.withdraw(one)
        plain_console().print(f"Withdrew from {one}. No more of its updates leave this site.")
    if not hashes:
        plain_console().print("There is no approved study to withdraw from.")


def run_trust(folder: Path, file: Path | None, fingerprint: str | None, remove: str | None) -> None:
    home, console = open_home(folder), plain_console()
    if file:
        peer = read_paper(file, Request)
        if peer.key == home.request.key:
            raise InputError(f"{file} is this site's own request. Name another site's.")
        compare_fingerprint(peer.key, fingerprint, whose=peer.site)
        for old in peers.trusted(home):
            if fold(old.site) == fold(peer.site) and old.key != peer.key:
                peers.distrust(home, old)
                console.print(f"This replaces {old.site}'s earlier key, {old.fingerprint}.")
        peers.trust(home, peer)
    if remove is not None:
        named = [p for p in peers.trusted(home) if fold(remove) in (fold(p.site), p.fingerprint)]
        if not named:
            raise InputError(f"No trusted site is named {remove!r}.")
        for peer in named:
            peers.distrust(home, peer)
    lines = [f"  {peer.fingerprint}  {peer.site}" for peer in peers.trusted(home)]
    console.print("\n".join(["Trusted for secure aggregation:", *(lines or ["  no other site"])]))


def status_lines(home: Home) -> list[str]:
    invitation, entries = home.invitation, home.audit.read()
    lines = [
        f"{home.name} is {'running' if is_running(home.path) else 'not running'}. It belongs to "
        f"{invitation.federation} at {invitation.address}.",
        f"Its fingerprint: {home.request.fingerprint}",
    ]
    for offer in Approvals(home).listed():
        sent = [e for e in entries if e["event"] == "sent" and e.get("study") == offer.hash]
        rounds = {entry["round"] for entry in sent if "round" in entry}
        short = offer.hash[:SHORT_HASH]
        if isinstance(offer.study, Query):
            answered = "Its sums were sent." if rounds else "No sums were sent."
            lines.append(f"Query {short}: {offer.state} on {offer.since}. {answered}")
            continue
        lines.append(
            f"Study {short}, {offer.study.model.name}: {offer.state} on {offer.since}. "
            f"Rounds trained: {len(rounds)} of {offer.study.federation.rounds}."
        )
        if (results := home.path / "results" / short).exists():
            lines.append(f"  Results: {results}")
    if refused := [entry for entry in entries[-1:] if entry["event"] == "refused"]:
        lines.append(f"Last refusal, {refused[0]['time']}: {refused[0]['why']}")
    return lines


def examine(home: Home) -> Iterator[Finding]:
    from client.privacy.ledger import Ledger

    yield from checkup.check_installation([home.key_file])
    try:
        yield Finding("ok", f"The policy asks for at least {home.policy.min_subjects} subjects.")
        yield Finding("ok", f"The audit log is whole, with {len(home.audit.read())} entries.")
        yield Finding("ok", f"The ledger is whole. Studies in it: {len(Ledger(home).spending())}.")
    except InputError as error:
        yield Finding("problem", str(error))
    yield from checkup.check_connection(home.invitation, public_pem(home.key))
