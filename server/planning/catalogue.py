"""A federation's studies and queries, and what was last asked of each.

It is all on disk, so that any process can list, queue or end what another one runs.
"""

import json
import re
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import safetensors
from pydantic import Field, ValidationError

from fedeeg.aliases import Say
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError, abridge, suggest
from fedeeg.text import fold
from server.enrolment.home import Federation
from server.monitor.status import Progress, Status, read_status
from study.file import read_toml, to_toml
from study.query_schema import Proposal, Query, kind_of
from study.schema import FORMAT, SHORT_HASH, Study, Table
from study.validation import validate

CHECKPOINT = "checkpoint.safetensors"
# All that may be handed out. Nothing else of the federation's folder is.
RESULTS = (
    "report.html", "model.safetensors", "model.json", "results.json", "means.csv", "erp.csv",
    "study.toml", "query.toml",
)  # fmt: skip
State = Literal["draft", "queued", "running", "stopped", "ended", "failed", "finished"]


class Rules(Table):
    """How it is run. No part of its hash, so they can change without new approvals."""

    deadline: Annotated[float, Field(ge=1, le=10**7)] = 600.0
    quorum: Annotated[int, Field(ge=1)] | None = None
    wait_for_all: bool = False
    sites: list[str] | None = None  # None: whoever is admitted


class Run(Table):
    format: Literal[1] = 1
    # A console runs what is queued, and it stays so until it is over. `start` marks it started.
    state: Literal["queued", "started", "failed", "finished"]
    asked: float  # seconds since 1970
    rules: Rules
    problem: str | None = None


@dataclass(frozen=True)
class Entry:
    federation: Federation
    proposal: Proposal

    @property
    def name(self) -> str:
        return self.proposal.hash[:SHORT_HASH]

    @property
    def kind(self) -> str:
        return kind_of(self.proposal).lower()

    @property
    def folder(self) -> Path:
        return self.federation.path / ("studies", "queries")[self.kind == "query"] / self.name

    @property
    def file(self) -> Path:
        return self.folder / f"{self.kind}.toml"

    def note(self, suffix: str) -> Path:
        """Apart from the results, which can be moved aside."""
        return self.federation.path / "runs" / f"{self.name}.{suffix}"

    @property
    def run(self) -> Run | None:
        with suppress(FileNotFoundError, ValidationError):
            return Run.model_validate_json(self.note("json").read_bytes())
        return None

    @property
    def changed(self) -> float:
        return run.asked if (run := self.run) else self.file.stat().st_mtime

    @property
    def results(self) -> list[str]:
        files = (self.folder / name for name in RESULTS)
        return [file.name for file in files if file.is_file() and not file.is_symlink()]

    def state(self, status: Status) -> State:
        run, has_results = self.run, (self.folder / "results.json").exists()
        if run and run.state in ("finished", "failed"):
            return run.state
        if self.note("ended").exists():
            return "ended"
        if not run:  # an earlier release kept no note
            begun = (self.folder / CHECKPOINT).exists()
            return "finished" if has_results else "stopped" if begun else "draft"
        if status.running and status.progress and status.progress.hash == self.proposal.hash:
            return "running"
        return "queued" if run.state == "queued" else "stopped"

    def progress(self, status: Status) -> Progress:
        """To be shown. Only a checkpoint that is continued is verified."""
        if status.progress and status.progress.hash == self.proposal.hash:
            return status.progress
        unreadable = OSError, safetensors.SafetensorError, KeyError, TypeError, ValueError
        with suppress(*unreadable), safetensors.safe_open(self.folder / CHECKPOINT, "np") as file:
            return Progress.model_validate(json.loads(file.metadata()["fedeeg"])["progress"])
        return Progress(hash=self.proposal.hash, study=self.proposal.model_dump())


def keep(federation: Federation, proposal: Proposal) -> Entry:
    """Add it as sites will get it, with a copy of any model that it starts from."""
    shared = type(proposal).model_validate_json(proposal.shared_json())
    entry = Entry(federation, shared)
    entry.folder.mkdir(parents=True, exist_ok=True)
    entry.note("json").parent.mkdir(exist_ok=True)
    # That model is no part of the hash, so another must not take its place under a run.
    is_open = entry.state(read_status(federation)) in ("queued", "running")
    if isinstance(proposal, Study) and not (is_open or (entry.folder / CHECKPOINT).exists()):
        if source := proposal.model.start_from:
            write_atomically(entry.note("safetensors"), Path(source).read_bytes())
        else:
            entry.note("safetensors").unlink(missing_ok=True)
    write_atomically(entry.file, to_toml(shared).encode())
    return entry


def to_run(entry: Entry) -> Proposal:
    """With the kept model that it starts from."""
    study, start = entry.proposal, entry.note("safetensors")
    if isinstance(study, Query) or not start.exists():
        return study
    model = study.model.model_copy(update={"start_from": str(start)})
    return study.model_copy(update={"model": model})


def _files(federation: Federation) -> list[Path]:
    files = [
        *federation.path.glob("studies/*/study.toml"),
        *federation.path.glob("queries/*/query.toml"),
    ]
    return [f for f in files if re.fullmatch(f"[0-9a-f]{{{SHORT_HASH}}}", f.parent.name)]


def _read(federation: Federation, file: Path) -> Entry:
    """As it stands, and not through today's defaults, which could change its hash."""
    schema: type[Proposal] = Query if file.stem == "query" else Study
    with suppress(InputError):
        tables = read_toml(file, what=file.stem, newest=FORMAT)
        entry = Entry(federation, validate(schema, tables, what=file.stem))
        if entry.file == file:
            return entry
    raise InputError(
        f"{file} was changed, so it is no longer the {file.stem} of that hash. Restore it, or "
        "move it elsewhere and add it as a new one."
    )


def listed(federation: Federation, warn: Say = lambda text: None) -> list[Entry]:
    """The latest first. One that cannot be read does not hide the others."""
    entries = []
    for file in _files(federation):
        try:
            entries.append(_read(federation, file))
        except InputError as error:
            warn(str(error))
    return sorted(entries, key=lambda entry: -entry.changed)


def find(federation: Federation, digits: str) -> Entry:
    files, digits = _files(federation), digits.strip().lower()
    found = [f for f in files if len(digits) >= 4 and f.parent.name.startswith(digits[:SHORT_HASH])]
    if len(found) != 1:
        known = abridge(file.parent.name for file in files) or "none"
        raise InputError(
            f"{digits!r:.80} does not match exactly one study or query here. There are: {known}."
        )
    return _read(federation, found[0])


def checked_rules(federation: Federation, proposal: Proposal, **stated: object) -> Rules:
    """Refuses a choice of sites with which no round could ever be done."""
    rules = validate(Rules, stated, what="run")
    if rules.sites is None:
        return rules
    names = {fold(member.name): member.name for member in federation.roster.admitted().values()}
    for name in rules.sites:
        if fold(name) not in names:
            raise InputError(
                f"No admitted site is named {name!r:.80}. {suggest(name, names.values())}"
            )
    chosen = sorted({names[fold(name)] for name in rules.sites})
    group = proposal.federation.min_group if proposal.federation.secure_aggregation else 1
    if len(chosen) < (needed := max(rules.quorum or 2, group)):
        why = "Masking" if needed == group > 1 else "The quorum"
        raise InputError(f"{why} needs {needed} sites, and you chose {len(chosen)}. Choose more.")
    return rules.model_copy(update={"sites": chosen})


def ask_for(entry: Entry, rules: Rules, state: Literal["queued", "started"]) -> None:
    entry.note("json").parent.mkdir(exist_ok=True)
    _write(entry, Run(state=state, asked=time.time(), rules=rules))
    entry.note("ended").unlink(missing_ok=True)


def enqueue(entry: Entry, rules: Rules) -> None:
    """For a console to run, after those that were queued before it."""
    state = entry.state(read_status(entry.federation))
    if state in ("queued", "running"):
        raise InputError(f"This {entry.kind} is {state} already. Reload the page to follow it.")
    if state == "finished" and entry.kind == "query":
        raise InputError("This query was answered already. To ask anew, change its seed.")
    ask_for(entry, rules, "queued")


def next_queued(federation: Federation) -> Entry | None:
    queued = []
    for note in federation.path.glob("runs/*.json"):
        with suppress(InputError, ValidationError):
            run = Run.model_validate_json(note.read_bytes())
            if run.state == "queued" and not note.with_suffix(".ended").exists():
                queued.append(find(federation, note.stem))
    return min(queued, key=lambda entry: entry.changed, default=None)


def conclude(entry: Entry, problem: str | None = None) -> None:
    if run := entry.run:
        outcome = {"state": "failed" if problem else "finished", "problem": problem}
        _write(entry, run.model_copy(update=outcome))


def _write(entry: Entry, run: Run) -> None:
    write_atomically(entry.note("json"), run.model_dump_json(indent=1).encode())


def end(federation: Federation, digits: str | None = None) -> str:
    """End that study or query, or else the running one. Returns what that means."""
    status = read_status(federation)
    running = (entry for entry in listed(federation) if entry.state(status) == "running")
    if not (entry := find(federation, digits) if digits else next(running, None)):
        raise InputError("Nothing is running. To end a study that is queued, give its hash.")
    if (state := entry.state(status)) not in ("running", "queued", "stopped"):
        raise InputError(f"The {entry.kind} {entry.name} is not running. Its state is: {state}.")
    # First, and an empty file, so that neither a damaged log nor a full disk keeps it running.
    entry.note("ended").parent.mkdir(exist_ok=True)
    entry.note("ended").touch()
    said = f"Ended {entry.kind} {entry.name}. {after_ending(entry)}"
    try:
        done = len(entry.progress(status).rounds)
        federation.audit.append(f"{entry.kind} ended", study=entry.proposal.hash, after_round=done)
    except (OSError, InputError) as error:
        return f"{said} It could not be logged: {error}"
    return said


def after_ending(entry: Entry) -> str:
    kept = "Its whole rounds are kept, and starting it again continues after the last. "
    return (
        f"{kept if entry.kind == 'study' else ''}Sites are asked for nothing more. One that is at "
        "work finishes that step, and its answer is ignored. Privacy that was spent stays spent. "
        "Sites are not told, and their approvals stand, with any budget that those reserve. If it "
        "is over for good, ask them to withdraw."
    )
