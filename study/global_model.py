"""The weights that training starts from, and the model that it ends with."""

from torch import nn

from fedeeg.aliases import Json
from fedeeg.errors import InputError
from models.bases import Base, find_base, keep_base, open_base
from models.file import SavedModel
from models.own.network import OwnNetwork
from models.own.saving import constants_of
from models.registry import build_model, builder_of
from models.tuning import tuned, whole_of
from models.weights import Weights, get_weights, live_weights, set_weights
from study.diagnosis.training_people import TrainingPeople
from study.own_network import require_suited, without_constants
from study.privacy.accounting import spent
from study.schema import SHORT_HASH, Study
from study.seeds import derive_seed, seeded

_FROZEN: dict[object, nn.Module] = {}  # the network that was used last, which rounds share


def base_of(study: Study) -> Base | None:
    """What the study starts from. Raises InputError if this machine lacks it."""
    model = study.model
    if model.start_from:
        return keep_base(model.start_from) if model.base else open_base(model.start_from)
    if model.base and not (base := find_base(model.base)):
        raise InputError(
            f"This study starts from the base {model.base[:SHORT_HASH]}, which is not on this "
            "machine. A site gets its file from the coordinator, and gives it to approve with "
            "--base FILE. Others name it as model.start_from."
        )
    return base if model.base else None


def _started(study: Study, network: nn.Module, start: Base) -> Weights:
    """With other classes, the last layer starts afresh."""
    fresh, saved = get_weights(network), start.weights
    head = [key for key in fresh if key.startswith("classifier.")]
    known = start.model.spec.classes if start.model else ()
    if isinstance(network, OwnNetwork):
        saved = without_constants(network, saved, same_classes=known == study.spec.classes)
    if known == study.spec.classes:
        return fresh | saved
    if set(known) == set(study.classes):
        order = [known.index(name) for name in study.classes]
        return fresh | saved | {key: saved[key][order] for key in head}
    return fresh | saved | {key: fresh[key] for key in head}


def initial_weights(study: Study, fold: str) -> Weights:
    """Of the part that trains."""
    with seeded(seed := derive_seed(study.seed, fold, "initial weights")):
        network = build_model(study.spec)
    if builder := builder_of(study.spec):
        network = builder.drawn(study.spec, seed)
    if start := base_of(study):
        _load(network, _started(study, network, start), start)
    return get_weights(tuned(network, study.spec))


def _load(network: nn.Module, weights: Weights, start: Base) -> None:
    try:
        set_weights(network, weights)
    except ValueError:
        raise InputError(
            f"The base {start.sha256[:SHORT_HASH]} does not fit the study: its weights are not "
            f"those of this {start.about.name}. Copy it again, or choose another."
        ) from None


def _is_own_and_private(study: Study) -> bool:
    """Such a network is then checked wherever it is first made, and so before any training."""
    return bool(study.privacy and builder_of(study.spec))


def network_of(study: Study, *, opacus: bool = False) -> nn.Module:
    """The part that trains, with weights yet to be set, on whatever the study freezes."""
    if study.model.tune == "all":
        network = build_model(study.spec, opacus=opacus or _is_own_and_private(study))
        if isinstance(network, OwnNetwork):
            require_suited(network, study)
        return network
    key = (study.spec, study.model.base, opacus)
    if key not in _FROZEN:
        network, start = build_model(study.spec, opacus=opacus), base_of(study)
        assert start
        frozen = live_weights(network).keys() - live_weights(tuned(network, study.spec)).keys()
        if not frozen <= start.weights.keys():
            raise InputError(
                f'This base lacks layers that model.tune = "{study.model.tune}" would freeze. Set '
                f'it to "{start.about.tune}".'
            )
        _load(network, _started(study, network, start), start)
        _FROZEN.clear()
        _FROZEN[key] = network
    return tuned(_FROZEN[key], study.spec)


def whole_weights(study: Study, weights: Weights) -> Weights:
    """With the frozen ones, so that a saved model needs no other file."""
    if study.model.tune == "all":
        return constants_of(network_of(study)) | weights if builder_of(study.spec) else weights
    return get_weights(whole_of(network_of(study))) | weights


def base_origin(study: Study) -> Json:
    """What results and models say of their start, so that its data is not forgotten later."""
    if not (start := base_of(study)):
        return {}
    about = {"saw": start.about.saw, "public": start.about.public}
    return {"base": {"sha256": start.sha256, "tune": study.model.tune, **about}}


def shared_model(study: Study, weights: Weights, state: Weights | None = None) -> SavedModel:
    """As real sites and their coordinator save it, byte for byte. It names no person or file."""
    origin: dict[str, object] = {
        "study": study.hash,
        "synthetic": False,
        "privacy": spent(study, study.federation.rounds),
    }
    origin["adaptation"] = study.adaptation.model_dump()
    origin |= people_origin(study, state or {})
    if study.model.tune != "all":
        origin |= base_origin(study)
    elif study.model.base:  # a site need not have that file, and all must save the same bytes
        origin["base"] = {"sha256": study.model.base, "tune": "all"}
    preprocessing, weights = study.signal.model_dump(), whole_weights(study, weights)
    return SavedModel(spec=study.spec, weights=weights, preprocessing=preprocessing, origin=origin)


def people_origin(study: Study, state: Weights) -> Json:
    """Its presence in a model's origin says that the model answers for whole people."""
    return {"people": TrainingPeople.of(state).model_dump()} if study.level == "subject" else {}
