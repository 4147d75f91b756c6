"""What was dropped from whom, and whether that alone tells the classes apart."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import mannwhitneyu

from fedeeg.aliases import Json

_TELLING_AUC, _LEVEL = 0.7, 0.05
_TELLING_GAP, _FEWEST_DROPPED = 0.2, 10  # in the share of windows, for people too few for a test


@dataclass(frozen=True, kw_only=True)
class Loss:
    """Of one class in one recording."""

    subject: str
    label: str
    kept: int
    dropped: dict[str, int]  # windows, by reason
    replaced: int = 0  # noisy channels that were interpolated
    left_in: int = 0  # and that could not be


def by_class(losses: Iterable[Loss]) -> Json:
    """Each class's windows `kept` and `dropped`, its noisy channels, and people with no window."""
    table = {}
    for label, people in _grouped(losses).items():
        own = [loss for person in people for loss in person]
        table[label] = {
            "kept": sum(loss.kept for loss in own),
            "dropped": dict(sum((Counter(loss.dropped) for loss in own), Counter())),
            "channels_replaced": sum(loss.replaced for loss in own),
            "channels_left_noisy": sum(loss.left_in for loss in own),
            "people_lost": sum(not any(loss.kept for loss in person) for person in people),
        }
    return table


def cells(row: Json) -> dict[str, str]:
    """A class of `by_class` in words, by heading."""
    reasons: Counter[str] = Counter(row["dropped"])
    dropped = reasons.total()
    left = f", and {row['channels_left_noisy']} left in" * bool(row["channels_left_noisy"])
    return {
        "Kept": f"{row['kept']:,}",
        "Dropped": f"{dropped:,} ({dropped / (dropped + row['kept']):.0%})",
        "Why": ", ".join(f"{why} {n:,}" for why, n in reasons.most_common()),
        "Noisy channels": f"{row['channels_replaced']} interpolated{left}",
    }


def any_loss(losses: Iterable[Loss]) -> bool:
    return any(loss.dropped or loss.replaced or loss.left_in for loss in losses)


def loss_warnings(losses: Sequence[Loss]) -> list[str]:
    """They name classes, and no person."""
    groups, table = _grouped(losses), by_class(losses)
    replaced = {
        label: [float(any(loss.replaced for loss in person)) for person in own]
        for label, own in groups.items()
    }
    dropped: Counter[str] = sum((Counter(loss.dropped) for loss in losses), Counter())
    # Blinks in one class and muscle in another would cancel in the total.
    kinds = {"": list(dropped)} | {f" for the reason {why!r}": [why] for why in dropped}
    found = []
    for words, reasons in kinds.items():
        shares = {label: [_share(one, reasons) for one in own] for label, own in groups.items()}
        is_many = sum(dropped[why] for why in reasons) >= _FEWEST_DROPPED
        if is_many and (telling := _telling(shares, gap=_TELLING_GAP, tests=len(dropped))):
            label, own, others, auc = telling
            found.append(
                f"What was dropped would predict the class by itself: a person loses {own:.0%} of "
                f"their windows of {label}{words}, against {others:.0%} otherwise (AUC {auc:.2f}). "
                "Smaller artefacts remain, so a model may learn those in place of the EEG."
            )
            break
    if telling := _telling(replaced):
        found.append(
            "Noisy channels would predict the class by themselves: {1:.0%} of the people with {0} "
            "have one interpolated, against {2:.0%} otherwise (AUC {3:.2f}). A model can see "
            "that a channel was interpolated.".format(*telling)
        )
    return found + [
        f"No window of {label} is left for {row['people_lost']} of its {len(groups[label])} people."
        for label, row in table.items()
        if row["people_lost"]
    ]


def _grouped(losses: Iterable[Loss]) -> dict[str, list[list[Loss]]]:
    """By class, and then person."""
    found: dict[str, dict[str, list[Loss]]] = defaultdict(lambda: defaultdict(list))
    for loss in losses:
        found[loss.label][loss.subject].append(loss)
    return {label: list(found[label].values()) for label in sorted(found)}


def _share(losses: list[Loss], reasons: list[str]) -> float:
    dropped = sum(loss.dropped.get(why, 0) for loss in losses for why in reasons)
    return dropped / sum(loss.kept + sum(loss.dropped.values()) for loss in losses)


def _telling(
    values: dict[str, list[float]], *, gap: float = np.inf, tests: int = 1
) -> tuple[str, float, float, float] | None:
    """The class whose people's values stand out most: its mean, the others' mean, and the AUC."""
    found = []
    for label, own in values.items():
        others = [value for other in values if other != label for value in values[other]]
        if not others or np.ptp(own + others) == 0:
            continue
        test = mannwhitneyu(own, others, alternative="greater")
        auc = test.statistic / (len(own) * len(others))
        is_clear = auc >= _TELLING_AUC and test.pvalue < _LEVEL / (tests * len(values))
        if is_clear or np.mean(own) - np.mean(others) >= gap:
            found.append((label, float(np.mean(own)), float(np.mean(others)), float(auc)))
    return max(found, key=lambda one: one[-1], default=None)
