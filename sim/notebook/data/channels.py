"""Which of an array's channels are EEG, and their standard names."""

import re
from collections import Counter
from collections.abc import Sequence

from client.eeg.channels import electrodes, looks_like_eeg, other_kind
from fedeeg.errors import InputError
from fedeeg.text import fold, tidy
from models.montage import electrode_key

_TRIGGER = re.compile(r"sti(m\w*)?[ _]?\d*|status|trig\w*|markers?|events?|labels?|class|time\w*")


def standard_names(written: Sequence[str]) -> list[str]:
    """A name that is no electrode's stays as it is."""
    names = [place or tidy(name) for name, place in zip(written, electrodes(written), strict=True)]
    for key, count in Counter(map(electrode_key, names)).items():
        if count > 1 or not key:
            twins = [
                repr(w) for w, n in zip(written, names, strict=True) if electrode_key(n) == key
            ]
            raise InputError(
                f"The channels {' and '.join(twins)} have one name or none. Rename them, or leave "
                "one out."
            )
    return names


def eeg_among(names: Sequence[str]) -> list[str]:
    """Eyes, muscles and triggers can give the class away."""
    if 2 * sum(map(bool, electrodes(names))) > len(names):
        return [name for name in names if looks_like_eeg(name)]
    return [n for n in names if other_kind(n) == "misc" and not _TRIGGER.fullmatch(fold(n))]
