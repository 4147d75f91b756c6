"""Reading what a study or query asks of this site, before its people decide."""

from pathlib import Path

from client.dataset.cache import site_data
from client.dataset.folder import open_folder
from client.federation.consent.query_summary import query_summary
from client.federation.consent.study_summary import Sections, summary
from client.federation.local_data import LocalData, recordings_in
from client.federation.membership.approvals import Approvals
from client.federation.membership.home import Home
from client.federation.privacy.ledger import Ledger
from client.federation.privacy.policy_checks import require_policy
from fedeeg.errors import InputError
from models.bases import keep_base
from study.defaults import read_study
from study.query_schema import Proposal, Query, is_query, read_query
from study.schema import SHORT_HASH, Study


def review(
    home: Home, file: Path | None, digits: str | None, base: Path | None = None
) -> tuple[Proposal, Sections]:
    """The one in that file, with that hash or offered last, and what it would send.

    Raises InputError if the site could not take part. Only what passes may be approved.
    """
    given = keep_base(base).sha256 if base else None
    study = _chosen(Approvals(home), file, digits, base)
    if given and (not isinstance(study, Study) or study.model.base not in (None, given)):
        raise InputError(f"{base} is not the base that {study.hash[:SHORT_HASH]} starts from.")
    require_policy(home, study)
    if study.privacy and Approvals(home).state(study) not in ("approved", "withdrawn"):
        Ledger(home).require_round(study, study.privacy)
    return study, _about_query(home, study) if isinstance(study, Query) else _about_study(
        home, study
    )


def _about_study(home: Home, study: Study) -> Sections:
    prepared = LocalData(home, recordings_in(home)).for_study(study)
    data = site_data(open_folder(home.folder), study, strict=False)
    return summary(home, study, prepared, data.misfits, data.losses)


def _about_query(home: Home, query: Query) -> Sections:
    answers = LocalData(home, recordings_in(home)).answers
    answers.require_ready(query)
    return query_summary(home, query, answers.draft(query))


def _chosen(
    approvals: Approvals, file: Path | None, digits: str | None, base: Path | None
) -> Proposal:
    if file:
        study = read_query(file) if is_query(file) else read_study(file, base=base)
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
