"""Which sites can take part, as far as the profiles that they chose to send can tell."""

from dataclasses import dataclass
from typing import Literal

from fedeeg.errors import abridge
from fedeeg.text import fold
from models.montage import electrode_key
from server.enrolment.home import Federation
from server.enrolment.profiles import profiles
from study.network.profile import Profile
from study.privacy.cohort_size import units_needed
from study.query_schema import Proposal, Query
from study.schema import Study

_QUERY_SFREQ = 100  # Hz that a recording needs for the gamma band
_FEW = 3  # people at a site, which are not worth a warning


@dataclass(frozen=True)
class Fit:
    site: str
    verdict: Literal["fits", "does not fit", "unknown"]
    reasons: list[str]


def fits(federation: Federation, proposal: Proposal) -> list[Fit]:
    found = []
    for site, profile in sorted(profiles(federation).items()):
        if not profile:
            found.append(Fit(site, "unknown", ["It has not shared what its recordings hold."]))
            continue
        if isinstance(proposal, Query):
            obstacles, remarks = _for_query(proposal, profile)
        else:
            obstacles, remarks = _for_study(proposal, profile)
        found.append(Fit(site, "does not fit" if obstacles else "fits", obstacles + remarks))
    return found


def _lacking(channels: list[str], profile: Profile) -> list[str]:
    own = set(map(electrode_key, profile.channels))
    return [name for name in channels if electrode_key(name) not in own]


def _classes(classes: list[str], profile: Profile, least: int) -> tuple[list[str], list[str]]:
    own = set(map(fold, profile.classes))
    lacking = [name for name in classes if fold(name) not in own]
    if len(classes) - len(lacking) < least:
        has = abridge(profile.classes) or "none"
        return [f"It needs {('one', 'two')[least - 1]} of these classes, and has {has}."], []
    return [], [f"It has no recordings of {abridge(lacking)}."] * bool(lacking)


def _for_study(study: Study, profile: Profile) -> tuple[list[str], list[str]]:
    """What keeps the site out, and what is only worth knowing."""
    signal = study.signal
    obstacles, remarks = _classes(study.classes, profile, 1 if study.level == "subject" else 2)
    lacking = _lacking(signal.channels, profile)
    if len(lacking) > (limit := int(signal.max_interpolated * len(signal.channels) + 1e-9)):
        obstacles.append(f"It lacks {abridge(lacking)}, and at most {limit} may be interpolated.")
    elif lacking:
        remarks.append(f"It lacks {abridge(lacking)}, which it will try to interpolate.")
    if signal.band != "none" and signal.band[1] >= profile.sfreq / 2:
        obstacles.append(
            f"It records at {profile.sfreq:g} Hz, too slowly to hold {signal.band[1]:g} Hz."
        )
    if study.level == "subject" and profile.level == "window":
        # Only the study's classes count, so a further one may be why its people have several.
        has_others = not set(map(fold, profile.classes)) <= set(map(fold, study.classes))
        text = "Some of its people have several classes, and this study needs one for each person."
        (remarks if has_others else obstacles).append(text)
    elif study.level == "window" and profile.level == "subject":
        remarks.append(
            "Each of its people has one class. If that is a diagnosis, draft the study with labels "
            "that belong to the person, or its result will mean little."
        )
    return obstacles, remarks


def _for_query(query: Query, profile: Profile) -> tuple[list[str], list[str]]:
    if query.analysis.trials == "classes":
        obstacles, remarks = _classes(query.analysis.conditions, profile, 1)
    else:
        obstacles, remarks = [], ["Whether it has these markers is not known."]
    if lacking := _lacking(query.analysis.channels, profile):
        obstacles.append(f"It lacks {abridge(lacking)}.")
    if profile.sfreq < _QUERY_SFREQ:
        obstacles.append(f"It records at {profile.sfreq:g} Hz, and a query needs {_QUERY_SFREQ}.")
    return obstacles, remarks


def cautions(proposal: Proposal, found: list[Fit]) -> list[str]:
    """What would keep it from starting, or spoil its result."""
    count, group = sum(fit.verdict != "does not fit" for fit in found), proposal.federation
    able = f"only {count} can take part so far" if count else "none can take part so far"
    said = []
    if group.secure_aggregation and count < group.min_group:
        said.append(f"The group is too small: masking needs {group.min_group} sites, and {able}.")
    elif count < 2:
        said.append(f"A federation needs two sites, and {able}.")
    if isinstance(proposal, Query):
        return said
    privacy, sites = proposal.privacy, max(count, 2)
    if privacy and (needed := units_needed(proposal, sites)) > _FEW * sites:
        units = "people" if privacy.unit == "subject" else "windows"
        said.append(
            f"For a useful model at epsilon {privacy.epsilon:g}, {sites} sites need about "
            f"{needed:,} {units} to train on, in all. Sites do not tell how "
            "many they have, so ask them."
        )
    return said + [warning.removeprefix("WARNING: ") for warning in proposal.warnings]


def duties(proposal: Proposal) -> list[str]:
    """What each site must do besides approving."""
    said = []
    if proposal.federation.secure_aggregation:
        said.append("For masking, the sites must first confirm each other's keys among themselves.")
    if isinstance(proposal, Study) and proposal.privacy and proposal.privacy.honest_sites:
        said.append(
            "To share the noise, each site's terms must count on "
            f"{proposal.privacy.honest_sites - 1} other sites or more."
        )
    return said
