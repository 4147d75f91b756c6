"""Which data the recipe runs on, and how it is cut down to the paper's three channels."""

from collections.abc import Sequence

from fedeeg.errors import InputError, abridge
from fedeeg.text import fold
from models.montage import electrode_key
from study.schema import Study
from study.validation import Tables

# The paper's own first, and then their neighbours.
_FRONTAL = ("AF3 AF4", "F3 F4", "Fp1 Fp2", "AF7 AF8", "AFF5h AFF6h", "F1 F2", "F7 F8")
_PARIETAL = ("Pz", "POz", "CPz", "P3", "P4", "P7", "P8")
ATTENTIVE = ("attentive", "attention", "focused", "valid")


def three_channels(available: Sequence[str]) -> list[str]:
    """A frontal pair, and a parietal channel if there is one."""
    named = {electrode_key(name): name for name in available}
    pairs = ([named.get(electrode_key(name)) for name in pair.split()] for pair in _FRONTAL)
    if not (frontal := next((pair for pair in pairs if all(pair)), None)):
        raise InputError(
            f"camnn needs a pair of frontal channels in every recording ({', '.join(_FRONTAL)}), "
            f"and these share only {abridge(available)}. Leave out the recordings that lack one."
        )
    parietal = next(filter(None, (named.get(electrode_key(name)) for name in _PARIETAL)), None)
    return list(filter(None, [*frontal, parietal]))


def as_in_the_paper(whole: Study) -> Tables:
    """Samples that do not overlap, as recorded, with the attentive class as the positive one."""
    return {
        "classes": sorted(whole.classes, key=lambda name: fold(name) in ATTENTIVE),
        "signal": {
            "channels": three_channels(whole.signal.channels),
            "step": whole.signal.window,
            "reference": "none",
            "alignment": "none",
        },
    }
