"""The weights that training starts from, and the model that it ends with."""

from fedeeg.aliases import Json
from models.file import SavedModel, load_model
from models.registry import build_model
from models.weights import Weights, get_weights
from study.diagnosis.training_people import TrainingPeople
from study.privacy.accounting import spent
from study.schema import Study
from study.seeds import derive_seed, seeded


def initial_weights(study: Study, fold: str) -> Weights:
    with seeded(derive_seed(study.seed, fold, "initial weights")):
        fresh = get_weights(build_model(study.spec))
    if study.model.start_from is None:
        return fresh
    start = load_model(study.model.start_from)
    head = [key for key in fresh if key.startswith("classifier.")]
    if set(start.spec.classes) != set(study.classes):
        return fresh | start.weights | {key: fresh[key] for key in head}
    order = [start.spec.classes.index(name) for name in study.classes]
    return fresh | start.weights | {key: start.weights[key][order] for key in head}


def shared_model(study: Study, weights: Weights, state: Weights | None = None) -> SavedModel:
    """As real sites and their coordinator save it, byte for byte. It names no person or file."""
    origin: dict[str, object] = {
        "study": study.hash,
        "synthetic": False,
        "privacy": spent(study, study.federation.rounds),
    }
    origin["adaptation"] = study.adaptation.model_dump()
    origin |= people_origin(study, state or {})
    preprocessing = study.signal.model_dump()
    return SavedModel(spec=study.spec, weights=weights, preprocessing=preprocessing, origin=origin)


def people_origin(study: Study, state: Weights) -> Json:
    """Its presence in a model's origin says that the model answers for whole people."""
    return {"people": TrainingPeople.of(state).model_dump()} if study.level == "subject" else {}
