"""What a site adds to a shared model from its own people. None of it leaves the site."""

import numpy as np
from torch import nn

from client.learning.diagnosis.people import people_features, people_logits, site_offset
from client.learning.examples import Examples
from study.diagnosis.calibration import discriminant, score_moments
from study.diagnosis.training_people import TrainingPeople
from study.schema import Study

_FEWEST = 3  # people of each class, to calibrate on


def adjusted(
    study: Study, people: TrainingPeople, model: nn.Module, examples: Examples, site: str
) -> TrainingPeople:
    """A harmonised model gets the site's offset, and a private one what it could not keep."""
    if not (people.harmonised or study.privacy):
        return people
    logits, labels = people_logits(model, examples), examples.person_labels
    if people.harmonised:
        offset = site_offset(people, logits, labels).tolist()
        return people.model_copy(update={"site": site, "offset": offset})
    # The noise keeps a private model from fitting its own people much better than others.
    classes, described = np.eye(len(study.classes))[labels], people_features(study.spec, examples)
    moments = score_moments(logits, classes, np.full(classes.shape, 1 / len(study.classes)))
    found = discriminant(moments, shifts=True) if classes.sum(axis=0).min() >= _FEWEST else None
    return TrainingPeople(
        calibrated=bool(found),
        matrix=found[0].tolist() if found else None,
        offset=found[1].mean(axis=0).tolist() if found else None,
        count=len(labels),
        centre=described.mean(axis=0).round(5).tolist(),
        spread=described.std(axis=0).round(5).tolist(),
        site=site,
    )
