"""The end of a study at a site: the shared model, and whether it beats the site's own."""

import json
from collections import deque
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np

from client.eeg.windows import by_subject, subject_classes
from client.federation.local_data import LocalData, StudyData
from client.federation.membership.approvals import Approvals
from client.federation.membership.home import Home
from client.federation.privacy.ledger import Ledger
from client.federation.privacy.policy_checks import require_fit, shares_scores
from client.learning.alone import train_alone
from client.learning.calibration import before_and_after, suited
from client.learning.calibration_split import calibration_split, confusions_of
from client.learning.cohort_inputs import cohort_inputs
from client.learning.cohort_statistics import describe_cohort
from client.learning.diagnosis.confounds import confound_scores
from client.learning.diagnosis.local_adjustment import adjusted
from client.learning.diagnosis.people import person_logits, probabilities_of
from client.learning.examples import Examples
from client.learning.training import model_with
from fedeeg.aliases import Json, Say
from fedeeg.atomic import move_aside, write_atomically
from fedeeg.errors import InputError
from fedeeg.pages.templates import render
from models.bases import find_base
from models.weights import Weights
from study import metrics
from study.diagnosis.scores import cross_validated, wilson
from study.diagnosis.training_people import TrainingPeople
from study.diagnosis.wording import confound_lines, summary_lines
from study.file import to_toml
from study.global_model import shared_model
from study.messages import Order, Refusal, RefusedError, Scores
from study.model_record import Record, SiteRecord, companion, companion_of, settings_of
from study.schema import SHORT_HASH, Study

FORMAT = 1


def conclude(home: Home, data: LocalData, order: Order, device: str, say: Say) -> Scores | None:
    """Scores one model per approval, so that the held-out people cannot be probed with many."""
    study, approvals = order.study, Approvals(home)
    folder = home.path / "results" / study.hash[:SHORT_HASH]
    require_fit(order)
    model, path = (
        shared_model(study, order.weights, order.state).to_bytes(),
        folder / "model.safetensors",
    )
    is_new = not path.exists() or path.read_bytes() != model
    if approvals.state(study) == "finished":
        if is_new:
            raise RefusedError(Refusal.UNAPPROVED, "This study has ended, with another model.")
        results = json.loads((folder / "comparison.json").read_bytes())
    else:
        if is_new and path.exists():
            move_aside(folder)  # the same study was approved again, and ended otherwise
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(path, model)
        write_atomically(folder / "study.toml", to_toml(study).encode())
        say("Saved the shared model. Now training this site's own, to compare them.")
        scored = path
        if own := data.keeper(study).before(order.round + 1):
            order = replace(order, weights=order.weights | own)
            scored = folder / "personal.safetensors"
            write_atomically(scored, shared_model(study, order.weights, order.state).to_bytes())
        prepared = data.for_study(study)
        try:
            people = _own_people(home.name, prepared, order, device)
            results = compare(home.name, prepared, order, device, people)
            results |= _about_people(prepared, order)
            _write_companions(home, prepared, study, results, people, shared=path, scored=scored)
        except OSError:
            raise
        except Exception as error:  # a refusal would tell of the data, and invite another model
            why = f"The models could not be compared. {error}"
            results = _unjudged(home.name, prepared, study, why)
        page = render("client/federation/node/comparison.html.jinja", results)
        write_atomically(folder / "comparison.json", json.dumps(results, indent=1).encode())
        write_atomically(folder / "report.html", page.encode())
        with home.audit.lock:
            if approvals.state(study) == "approved":
                approvals.set(study, "finished")
        say(f"{results['verdict']} The model and the report are in {folder}.")
    if not shares_scores(home, study, len(results["subjects"])):
        return None
    Ledger(home).note_scores(study)
    shared, local = results["shared"], results["local"]
    count = len(results["subjects"])
    return Scores(
        subjects=count, shared=shared["mean"], spread=shared["spread"], local=local["mean"]
    )


def _write_companions(
    home: Home,
    prepared: StudyData,
    study: Study,
    results: Json,
    people: TrainingPeople | None,
    *,
    shared: Path,
    scored: Path,
) -> None:
    """A model card travels, so the record has figures only if this site shares its scores."""
    trained = np.flatnonzero(np.isin(prepared.windows.subjects, prepared.split.training))
    cohort = describe_cohort(study, prepared.windows, trained).model_dump()
    known: Json = {"written_by": "site", "settings": settings_of(study)}
    records = dict.fromkeys((shared, scored), Record(sites={home.name: SiteRecord()}, **known))
    if shares_scores(home, study, count := len(results["subjects"])):
        mean, interval = results["shared"]["mean"], results["shared"]["interval"]
        own = SiteRecord(trained=results["trained"], held_out=count, balanced_accuracy=mean)
        known |= {"balanced_accuracy": mean, "interval": interval}
        records[scored] = Record(sites={home.name: own}, local=results["local"]["mean"], **known)
    more = {"people": people.model_dump()} if people else {}
    for path, record in records.items():
        content = companion(path.read_bytes(), record, cohort=cohort, **more)
        write_atomically(companion_of(path), content, private=True)  # no noise covers the cohort


def _own_people(name: str, prepared: StudyData, order: Order, device: str) -> TrainingPeople | None:
    if order.study.level != "subject":
        return None
    model = model_with(order.study, order.weights, device)
    return adjusted(order.study, TrainingPeople.of(order.state), model, prepared.training, name)


def _about_people(prepared: StudyData, order: Order) -> Json:
    """The federation's cross-validation, and what age and sex alone would score here."""
    study, windows = order.study, prepared.windows
    if study.level != "subject":
        return {}
    labels = {subject: own[0] for subject, own in subject_classes(windows).items()}
    about, scores = confound_scores(labels, prepared.patients), cross_validated(order.state)
    accuracy = scores["balanced_accuracy"] if scores else None
    notes = summary_lines(scores, study.classes) if scores else []
    notes += confound_lines(about | {"classes": study.classes}, accuracy)
    return about | {"level": study.level, "cross_validation": scores, "notes": notes}


def _unjudged(name: str, prepared: StudyData, study: Study, verdict: str) -> Json:
    return {
        "format": FORMAT,
        "site": name,
        "study": study.hash,
        "model": study.model.name,
        "classes": study.classes,
        "target_data": study.target_data,
        "from_base": bool(study.model.base and find_base(study.model.base)),
        "trained": len(prepared.split.training),
        "subjects": {},
        "verdict": verdict,
    }


def compare(
    name: str, prepared: StudyData, order: Order, device: str, people: TrainingPeople | None = None
) -> Json:
    study, subjects = order.study, prepared.split.held_out
    nobody = "Nobody was held out here, so the shared model could not be judged."
    results = _unjudged(name, prepared, study, nobody)
    if not subjects:
        return results
    windows, rows = prepared.windows, by_subject(prepared.windows.subjects)
    trained = np.isin(windows.subjects, prepared.split.training)
    inputs, is_whole = cohort_inputs(study, windows), study.adaptation.calibration == "whole"
    own = Examples(inputs, windows.labels, windows.subjects).take(trained)
    scoring = suited(study, windows, np.flatnonzero(trained))

    def counts(weights: Weights, people: TrainingPeople | None) -> np.ndarray:
        splits = [calibration_split(study, windows, rows[subject]) for subject in subjects]
        score = partial(before_and_after, scoring, weights, windows, labelled=False, device=device)
        found = [score(s, whole=inputs[s.test] if is_whole else None)[1] for s in splits]
        if people:  # all of a person's windows get their one answer
            found = [
                np.tile(probabilities_of(person_logits(p), people), (len(p), 1)) for p in found
            ]
        tested = np.concatenate([s.test for s in splits])
        return confusions_of(study, windows, tested, np.concatenate(found).argmax(axis=1))

    try:
        # Of a base that trains whole, a site may have only the coordinator's word.
        lacks_base = study.model.base and not find_base(study.model.base)
        start = study.model.model_copy(update={"base": None} if lacks_base else {})
        apart = study.model_copy(update={"model": start})
        [(alone, *_)] = deque(train_alone(apart, {name: own}, fold=order.fold, device=device), 1)
        found = {
            "shared": counts(order.weights, people),
            "local": counts(alone, people and TrainingPeople()),
        }
    except InputError as error:
        return results | {"verdict": f"The models could not be compared. {error}"}
    values = {model: metrics.subject_scores(found[model]) for model in found}
    sound = metrics.has_spread(found["shared"])
    for model, own_values in values.items():
        results[model] = asdict(metrics.estimate(own_values))
        results[model]["mean"] = float(np.clip(results[model]["mean"], 0, 1))
        results[model]["spread"] = float(own_values.std(ddof=1)) if len(subjects) > 1 else 0.0
        if people:  # each is right or wrong, so a few could seem to have no spread
            results[model]["interval"] = wilson(results[model]["mean"], len(subjects))
        results[model] |= {} if sound else {"interval": None}
    results["subjects"] = {
        subject: {model: metrics.balanced_accuracy(found[model][n : n + 1]) for model in found}
        for n, subject in enumerate(subjects)
    }
    gains = values["shared"] - values["local"]
    results["p_value"] = metrics.paired_p_value(gains) if sound else None
    return results | {"verdict": _verdict(results)}


def _verdict(results: Json) -> str:
    shared, local, p = results["shared"]["mean"], results["local"]["mean"], results["p_value"]
    count = len(results["subjects"])
    clear = p is not None and p < 0.05
    return (
        f"On {count} held-out {'person' if count == 1 else 'people'}, the shared model scores "
        f"{shared:.1%} and this site's own {local:.1%}. "
        + (
            f"The shared one is {'better' if shared > local else 'worse'} (p = {p:.2g})."
            if clear
            else "That does not show which is better."
        )
    )
