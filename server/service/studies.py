"""Leading one study: from its checkpoint, through its rounds, to the model at every site."""

import hashlib
import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import safetensors.torch

from fedeeg.aliases import Json
from fedeeg.atomic import move_aside, write_atomically
from fedeeg.errors import InputError, abridge
from server.app import server_app
from server.checkpoint import load_checkpoint, save_checkpoint
from server.monitor.page import render_report
from server.monitor.results import results_of
from server.monitor.status import Board, Progress, RoundRecord
from server.planning.catalogue import CHECKPOINT, Entry
from server.rounds import Round
from server.service.coordinator import Coordinator
from server.service.quorum import QuorumClientManager, QuorumRules
from study import messages
from study.audit import timestamp
from study.diagnosis.scores import cross_validated
from study.diagnosis.wording import summary_lines
from study.file import to_toml
from study.global_model import initial_weights, shared_model
from study.model_record import Record, SiteRecord, companion, scores_in, settings_of
from study.schema import SHORT_HASH, Study
from study.secure_aggregation.masking import vector_size


def coordinate_study(
    running: Coordinator,
    study: Study,
    rules: QuorumRules,
    *,
    fold: str = messages.DEPLOYED_FOLD,
    on_round: Callable[[Round], None] = lambda finished: None,
) -> Path:
    """Returns the folder of results. Called again, it continues."""
    board = running.board
    folder = Entry(board.federation, study).folder
    last = _resume(board, study, fold, folder)
    if 8 * vector_size(last.order(study, fold, 1)) + 2**16 > running.link.max_bytes:
        raise InputError("This model needs a higher max_message_mb in federation.toml.")
    only_delivering = last.number == study.federation.rounds
    sites = QuorumClientManager(running.link, study, board, rules)

    def keep(finished: Round) -> None:
        nonlocal last
        last = finished
        _keep_round(board, finished, folder, of=study.federation.rounds)
        on_round(finished)

    app = server_app(study, fold=fold, on_round=keep, after=last, client_manager=lambda *_: sites)
    running.link.serve(app)
    model = shared_model(study, last.weights, last.state).to_bytes()
    board.persist(partial(write_atomically, folder / "model.safetensors", model))
    _write_report(board, folder, model)
    order = last.order(study, fold, last.number)
    awaited = {member.name for member in board.federation.roster.admitted().values()}
    if not only_delivering:
        awaited &= board.progress.took_part
    _deliver(sites, board, order, awaited, partial(_keep_results, board, last, folder, model))
    missing = sorted(set(sites.nodes) - set(board.progress.delivered))
    board.record("study finished", sha256=hashlib.sha256(model).hexdigest(), undelivered=missing)
    if scores := board.progress.cross_validation:
        board.say("\n".join(summary_lines(scores, study.classes)))
    board.tell(f"Finished. The report and the model are in {folder}.")
    if missing:
        board.say(
            f"{abridge(missing)} did not get the model. If they want it, start this study again."
        )
    return folder


def _resume(board: Board, study: Study, fold: str, folder: Path) -> Round:
    source = study.model.start_from
    start = source and hashlib.sha256(Path(source).read_bytes()).hexdigest()
    if (folder / CHECKPOINT).exists():
        last, progress = load_checkpoint(folder / CHECKPOINT)
        if progress.start != start:
            raise InputError(
                f"{folder} holds this study as it began from other weights. Restore "
                "model.start_from, or change the seed to make it a new study."
            )
    else:
        last = Round(number=0, weights=initial_weights(study, fold))
        shared = Study.model_validate_json(study.shared_json())
        progress = Progress(hash=study.hash, study=shared.model_dump(), start=start)
        if (folder / "model.safetensors").exists():
            board.say(
                f"This study ended once before. Those results are now in {move_aside(folder)}."
            )
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / "study.toml", to_toml(shared).encode())
    board.set(progress=progress)
    board.record("study started", after_round=last.number)
    board.say(f"Study {study.hash[:SHORT_HASH]}. Sites approve it by that hash.")
    for warning in study.warnings:
        board.say(warning)
    if last.number:
        board.say(f"Continuing after round {last.number}.")
    return last


def _keep_round(board: Board, finished: Round, folder: Path, *, of: int) -> None:
    number, loss, sites = finished.number, finished.loss, finished.site_losses
    digest = hashlib.sha256(safetensors.torch.save(finished.weights)).hexdigest()
    board.record("round", round=number, sites=list(sites), sha256=digest)
    record = RoundRecord(number=number, time=timestamp(), loss=loss, sites=sites)
    scores = cross_validated(finished.state) if number == of else None
    changes = {"rounds": [*board.progress.rounds, record], "cross_validation": scores}
    progress = board.progress.model_copy(update=changes)
    board.persist(partial(save_checkpoint, folder / CHECKPOINT, finished, progress))
    board.set(progress=progress)
    board.tell(
        f"Round {number} of {of}: {len(sites)} sites"
        + f", loss {loss or 0:.3f}" * (loss is not None)
    )


def _deliver(
    sites: QuorumClientManager,
    board: Board,
    order: messages.Order,
    awaited: set[str],
    keep: Callable[[], None],
) -> None:
    """To every site that is ready. The `awaited` get one deadline to come, unless they decline."""
    sites.round, until = order.round, 0.0
    while True:
        if due := [name for name in sites.poll_sites() if name not in board.progress.delivered]:
            orders = dict.fromkeys(due, messages.pack_order(order))
            answers = sites.ask(messages.EVALUATE, orders, messages.unpack_scores)
            told = {name: scores and scores.model_dump() for name, scores in answers.items()}
            board.advance(delivered=board.progress.delivered | told)
            keep()
        until = until or time.monotonic() + sites.rules.deadline
        waiting = awaited & set(sites.nodes) - set(board.progress.delivered) - sites.declining()
        if not waiting or time.monotonic() > until:
            return
        names = abridge(sorted(waiting))
        board.wait(f"Waiting up to {sites.rules.deadline:g} s to give the model to {names}.")
        time.sleep(0.1)


def _keep_results(board: Board, last: Round, folder: Path, model: bytes) -> None:
    board.persist(partial(save_checkpoint, folder / CHECKPOINT, last, board.progress))
    _write_report(board, folder, model)


def _write_report(board: Board, folder: Path, model: bytes) -> None:
    results = results_of(board.progress)
    contents = {
        "results.json": (json.dumps(results, indent=1) + "\n").encode(),
        "report.html": render_report(board.snapshot()).encode(),
        "model.json": companion(model, _record(board.progress, results["arms"])),
    }
    for name, content in contents.items():
        board.persist(partial(write_atomically, folder / name, content))


def _record(progress: Progress, arms: Json) -> Record:
    """Only what the sites told, which under privacy or masking is that they took part."""
    sites = {name: SiteRecord() for record in progress.rounds for name in record.sites}
    for name, own in arms.get("federated", {}).get("sites", {}).items():
        sites[name] = SiteRecord(
            held_out=own["n_subjects"], balanced_accuracy=own["balanced_accuracy"]
        )
    return Record(
        written_by="coordinator",
        settings=settings_of(Study.model_validate(progress.study)),
        sites=dict(sorted(sites.items())),
        **scores_in(arms),
    )
