"""One answer for each person, from a model that was trained at the level subject."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from client.dataset.diagnoses import two_diagnoses
from client.inference.calibration import calibrate, gather, uncalibrated
from client.inference.model import Model
from client.inference.outputs import FORMAT
from client.inference.recordings import Scope
from client.inference.sources import Source
from client.inference.timelines import Options, by_person, open_recordings
from client.learning.diagnosis import people as judging
from client.learning.training import predict
from fedeeg.aliases import Say
from fedeeg.errors import InputError, abridge
from fedeeg.formatting import probability
from fedeeg.text import to_csv
from study.diagnosis.training_people import TrainingPeople
from study.diagnosis.wording import UNCALIBRATED


@dataclass(frozen=True, kw_only=True)
class Diagnosis:
    subject: str
    files: list[str]
    seconds: float = 0  # of usable signal
    logits: np.ndarray | None = None  # (n_classes,), if any signal was usable
    probabilities: np.ndarray | None = None
    doubt: str = ""  # why the model does not vouch for them
    truth: int | None = None


def diagnoses(model: Model, sources: list[Source], options: Options, say: Say) -> list[Diagnosis]:
    people = _at_this_site(model, options, say)
    found = []
    for subject, own in by_person(sources).items():
        if len(own) > 1 and any(source.guessed for source in own):
            files = abridge((source.listing.file for source in own), 4)
            say(f"By their names, {files} are one person's. If they are not, give --group file.")
        if one := _diagnosis(model, people, subject, own, options.scope, say):
            say(_sentence(one, model.classes))
            found.append(one)
    say(
        f"The probabilities assume that the {len(model.classes)} classes are equally common."
        if people.calibrated
        else UNCALIBRATED
    )
    if people.count < judging.FEWEST_PEOPLE:
        say("The model keeps too little of its training people to notice an unusual recording.")
    if judged := [one for one in found if one.truth is not None and not one.doubt]:
        right = sum(np.argmax(np.asarray(one.probabilities)) == one.truth for one in judged)
        say(
            f"Right for {right} of the {len(judged)} labelled people who could be judged. That "
            "shows nothing for people who trained the model."
        )
    return found


def _at_this_site(model: Model, options: Options, say: Say) -> TrainingPeople:
    """With the offset that a harmonised model needs for the site of these recordings."""
    people = model.people
    assert people
    if not people.harmonised:
        if options.calibration:
            raise InputError("This model was not harmonised across sites. Leave out --calibration.")
        return people
    if not options.calibration:
        say(
            f"The model is centred on the recordings of {people.site}. For another site's, give "
            "--calibration."
            if people.offset
            else "WARNING: this model's sites differed, and it is not centred on yours. Give "
            "--calibration a folder of your site's recordings, which need no labels."
        )
        return people
    each = by_person(options.calibration).items()
    found = [_diagnosis(model, people, subject, own, Scope(), say) for subject, own in each]
    logits = [one.logits for one in found if one and one.seconds >= judging.SHORTEST]
    if len(logits) < judging.FEWEST_PEOPLE:
        raise InputError(
            f"--calibration needs recordings of {judging.FEWEST_PEOPLE} people or more from your "
            f"site, and has {len(logits)}."
        )
    say(
        f"Centred on the {len(logits)} people of --calibration. That assumes similar numbers of "
        "every class among them."
    )
    offset = judging.site_offset(people, np.array(logits), None)
    return people.model_copy(update={"offset": offset.tolist()})


def _diagnosis(
    model: Model, people: TrainingPeople, subject: str, own: list[Source], scope: Scope, say: Say
) -> Diagnosis | None:
    """None if their files are no recordings, as a list or a result is not."""
    remarks: list[str] = []
    one = Diagnosis(subject=subject, files=[source.listing.file for source in own])
    recordings = open_recordings(own, model, scope, remarks.append)
    for remark in remarks:
        say(remark)
    if not recordings:
        why = "no usable, labelled signal" if scope.labelled else "no usable signal"
        return replace(one, doubt=why) if remarks else None
    signals, labels = gather(recordings, [recording.usable for recording in recordings])
    if len(set(labels)) > 1:
        raise InputError(two_diagnoses({subject: [model.classes[n] for n in set(labels)]})[0])
    fitted = uncalibrated(model) or calibrate(
        model, signals, what="", one_class=False, by_itself=True
    )
    inputs = fitted.inputs(signals)
    logits = judging.person_logits(predict(fitted.network, inputs))
    seconds = judging.usable_seconds(model.signal, sum(int(r.usable.sum()) for r in recordings))
    return replace(
        one,
        files=[recording.source.name for recording in recordings],
        seconds=seconds,
        logits=logits,
        probabilities=judging.probabilities_of(logits, people),
        doubt=judging.doubt(
            model.saved.spec, people, seconds, judging.features(model.saved.spec, inputs)
        ),
        truth=int(labels[0]) if scope.labelled else None,
    )


def _sentence(one: Diagnosis, classes: Sequence[str]) -> str:
    if one.doubt or one.probabilities is None:
        return f"{one.subject}: cannot be judged ({one.doubt})."
    best = int(one.probabilities.argmax())
    chance = probability(one.probabilities[best])
    return f"{one.subject}: {classes[best]}, with a probability of {chance}."


def people_table(found: Sequence[Diagnosis], classes: Sequence[str], *, labelled: bool) -> bytes:
    """Someone for whom the model does not vouch gets no label."""
    chances, truth = [f"p_{name}" for name in classes], ["true_label"] * labelled
    rows = []
    for one in found:
        p = np.full(len(classes), np.nan) if one.probabilities is None else one.probabilities
        known = ["" if one.truth is None else classes[one.truth]] * labelled
        answer = [
            "" if one.doubt else classes[int(p.argmax())],
            *p.tolist(),
            bool(one.doubt),
            one.doubt,
        ]
        rows.append(
            [one.subject, *answer, *known, float(one.seconds), "; ".join(one.files), FORMAT]
        )
    headings = [
        "subject",
        "label",
        *chances,
        "unsure",
        "reason",
        *truth,
        "seconds",
        "files",
        "format",
    ]
    # Without the mark that Excel likes, which other programs would read into the first heading.
    return to_csv(headings, rows).removeprefix(codecs.BOM_UTF8)
