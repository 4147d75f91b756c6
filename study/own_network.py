"""Whether a network that is not ours can do what a study asks of it."""

from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from models.own.faults import NetworkError, differs
from models.own.network import HEADS, OwnNetwork
from models.own.saving import constants_of
from models.weights import NORMS, Weights
from study.schema import Study


def require_suited(model: OwnNetwork, study: Study) -> None:
    """Each of these would otherwise fail late, or silently do nothing."""
    adaptation, personal = study.adaptation, study.federation.personal

    def has(kinds: tuple[type[nn.Module], ...]) -> bool:
        names = tuple(f"{n}." for n, layer in model.named_modules() if isinstance(layer, kinds))
        return any(key.startswith(names) for key in model.weight_names)

    is_plain = "classifier.bias" in model.weight_names
    has_head = any(key.partition(".")[0] in HEADS for key in model.weight_names)
    head = "a last layer that trains, and whose output is the logits"
    needs = {
        "adaptation.self_training": (
            adaptation.self_training and not is_plain,
            f"{head}. It must have a bias, and no constraint",
        ),
        'adaptation.layers = "head"': (adaptation.layers == "head" and not has_head, head),
        'federation.personal = "head"': (personal == "head" and not has_head, head),
        'federation.personal = "norm"': (personal == "norm" and not has(NORMS), "a norm layer"),
        "adaptation.norm": (adaptation.norm and not has((_BatchNorm,)), "batch norm that trains"),
    }
    for setting, (is_unmet, what) in needs.items():
        if is_unmet:
            raise NetworkError(
                f"{setting} needs {what}. This network has none, so leave the setting out."
            )


def without_constants(model: OwnNetwork, saved: Weights, *, same_classes: bool) -> Weights:
    """The weights of a saved model to start from. Sites make the constants themselves."""
    if not (same_classes or "classifier.bias" in model.weight_names):
        raise NetworkError(
            "This network has no plain last layer, so it can start only from a model with "
            "the same classes in the same order. Start from scratch."
        )
    for key, value in (constants := constants_of(model)).items():
        if key not in saved or differs(value, saved[key]):
            raise NetworkError(
                f"The model to start from has another value for {model.in_words(key)}, which does "
                "not train. Start from one that was made with this very network."
            )
    return {key: value for key, value in saved.items() if key not in constants}
