"""Labels, subjects and sites as text, however Python held them."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from client.dataset.sheets.ids import lookalikes
from fedeeg.errors import InputError
from fedeeg.text import fold
from sim.datasets.base import Sites

_BLANK = ("", "nan", "n/a", "<na>", "null", "?")  # what a missing value turns into as text


def text_of(value: Any) -> str:
    """Empty if the value is missing."""
    if value is None or value is pd.NaT:
        return ""
    value = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return "" if fold(text) in _BLANK else text


def column(name: str, values: Any, count: int) -> np.ndarray:
    """One text for each of `count` windows, as an array (count,)."""
    listed = values.tolist() if hasattr(values, "tolist") else values
    found = np.asarray(listed, dtype=object)
    if found.shape not in ((count,), (count, 1)):
        one_hot = " For one-hot rows, give their argmax." * (name == "labels" and found.ndim == 2)
        raise InputError(
            f"{name} has the shape {found.shape}, and there are {count} windows. Give a label and "
            f"a subject for each window, and any recordings, starts and sites alike.{one_hot}"
        )
    return np.array([text_of(value) for value in found.ravel()], dtype=str)


def subjects_of(values: Any, count: int) -> np.ndarray:
    subjects = column("subjects", values, count)
    if not all(subjects):
        raise InputError(
            f"Window {np.argmax(subjects == '')} has no subject, so it cannot be kept on one side "
            "of a split. Give it one, or leave it out."
        )
    if problems := lookalikes(subjects.tolist()):
        raise InputError(problems[0])
    return subjects


def class_key(label: str) -> str:
    """The same for `Left` and `left`, and for `1` and `1.0`."""
    return re.sub(r"^(-?\d+)\.0+$", r"\1", fold(label))


def spelt_once(labels: np.ndarray, stated: Any) -> np.ndarray:
    """The labels (n,), with each class spelt as the `stated` classes have it, or as most do."""
    wanted = stated if isinstance(stated, list) else []
    spelling = {class_key(one): one for one, _ in Counter(labels.tolist()).most_common()[::-1]}
    spelling |= {class_key(str(name)): str(name) for name in wanted}
    names, places = np.unique(labels, return_inverse=True)
    return np.array([n if n in wanted else spelling[class_key(n)] for n in names], str)[places]


def per_subject(given: Mapping[Any, Any], kind: type, what: str) -> list[tuple[str, str, Any]]:
    """From each subject's object, or list of them, to each one's subject, recording and itself."""
    found = []
    for subject, own in zip(
        subjects_of(list(given), len(given)).tolist(), given.values(), strict=True
    ):
        listed = own if isinstance(own, list | tuple) else [own]
        for number, one in enumerate(listed, 1):
            if not isinstance(one, kind):
                advice = " Open a file with fedeeg.read_raw." * isinstance(one, str | PathLike)
                advice += " Arrays go into one Data." * isinstance(one, np.ndarray)
                raise InputError(
                    f"Give {what} for each subject. {subject} has a {type(one).__name__}.{advice}"
                )
            found.append((subject, f"{number:0{len(str(len(listed)))}}" * (len(listed) > 1), one))
    if len({text_of(subject) for subject in given}) < len(given):
        raise InputError("Two subjects' ids are the same as text. Make them clearly different.")
    return found


def sites_of(given: Any, subjects: Sequence[Any] | None) -> Sites:
    """From each site's people, each person's site, or a site for each of `subjects`."""
    if isinstance(given, pd.Series) and (subjects is None or len(given) != len(subjects)):
        given = given.to_dict()
    if isinstance(given, Mapping):
        pairs = []
        for key, value in given.items():
            is_site = np.iterable(value) and not isinstance(value, str | bytes)
            pairs += [(one, key) for one in value] if is_site else [(key, value)]
    elif subjects is not None and np.iterable(given) and not isinstance(given, str):
        pairs = list(zip(subjects, column("sites", given, len(subjects)), strict=True))
    else:
        raise InputError(
            "sites is a number, a dict from each site to its subjects or from each subject to "
            "their site, or for Data a site for each window."
        )
    homes: dict[str, str] = {}
    sites: Sites = defaultdict(list)
    for subject, site in dict.fromkeys((text_of(a), text_of(b)) for a, b in pairs):
        if not site:
            raise InputError(f"sites gives {subject} no site. Give each subject one.")
        if homes.setdefault(subject, site) != site:
            raise InputError(f"sites puts {subject} at {homes[subject]} and at {site}. Choose one.")
        sites[site].append(subject)
    return dict(sites)
