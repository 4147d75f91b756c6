"""The papers' protocols, as lists of what to show and for how long."""

import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

FIXATION = "attentive"  # the class whose trials need a steady gaze
_INKS = {"r": "red", "g": "green", "b": "blue", "y": "yellow"}
_QUESTION, _SYMBOL = 2.5, 2.0  # seconds from one to the next


@dataclass(frozen=True, kw_only=True)
class Step:
    seconds: float
    scene: Literal["cross", "text", "ring", "distractors"] = "cross"
    text: str = ""
    ink: str = ""
    visible: float | None = None  # seconds until the text gives way to the cross
    until_answered: bool = False
    beep: bool = False
    trial_type: str = ""  # of a step that asks for an answer
    answer: str = ""


@dataclass(frozen=True)
class Period:
    """What is shown again from its start after a pause."""

    trial_type: str  # a class; with a slash, an event that is none; empty, not recorded
    steps: list[Step]


@dataclass(frozen=True, kw_only=True)
class Protocol:
    title: str
    instructions: str
    keys: dict[str, str] = field(default_factory=dict)  # and what each answers
    blocks: int
    seconds: float  # of the task in one block
    block: Callable[[float, random.Random], list[Period]]

    def periods(self, blocks: int | None, seconds: float | None, seed: int) -> list[Period]:
        rng = random.Random(seed)
        made = (self.block(seconds or self.seconds, rng) for _ in range(blocks or self.blocks))
        return [period for block in made for period in block]


def _troxler(seconds: float, rng: random.Random) -> list[Period]:
    """Toa, Sim and Tan, 2021. Their rests belong to neither class."""
    rest = Period("baseline/rest", [Step(seconds=seconds / 2, scene="text", text="Rest")])
    return [
        rest,
        Period(FIXATION, [Step(seconds=seconds, scene="ring")]),
        rest,
        Period("inattentive", [Step(seconds=seconds, scene="distractors")]),
    ]


def _stroop(seconds: float, rng: random.Random) -> list[Period]:
    """Fahimi et al., 2018. They give neither the pace nor the share of congruent words."""
    steps = []
    for _ in range(max(round(seconds / _QUESTION), 1)):
        ink, other = rng.sample(list(_INKS.values()), 2)
        word = rng.choice([ink, other])
        steps.append(
            Step(
                seconds=_QUESTION,
                scene="text",
                text=word.upper(),
                ink=ink,
                visible=2.0,
                until_answered=True,
                trial_type="word/congruent" if word == ink else "word/incongruent",
                answer=ink,
            )
        )
    # The rest is announced, or it would look like the wait for another word.
    rest = Step(seconds=len(steps) * _QUESTION, scene="text", text="Rest")
    return [Period("", [Step(seconds=1)]), Period("task", steps), Period("rest", [rest])]


def _ox(seconds: float, rng: random.Random) -> list[Period]:
    """The discrimination/selection response task, as Zhang et al., 2021, describe it."""
    count = max(round(seconds / _SYMBOL), 1)
    targets = rng.sample(range(count), round(0.3 * count))
    symbols = ["O" if n in targets else "X" for n in range(count)]
    steps = [
        Step(
            seconds=_SYMBOL,
            scene="text",
            text=symbol,
            visible=0.5,
            beep=n == 0,
            trial_type=f"symbol/{symbol}",
            answer=symbol,
        )
        for n, symbol in enumerate(symbols)
    ]
    return [
        Period("", [Step(seconds=2, scene="text", text="O: 7 · X: 8")]),
        Period("task", steps),
        Period("", [Step(seconds=1, scene="text", text="STOP", beep=True)]),
        Period("rest", [Step(seconds=count * _SYMBOL / 2)]),
    ]


PROTOCOLS = {
    "troxler": Protocol(
        title="Troxler fading",
        instructions="Whenever you see the black ×, keep your eyes on it. The ring around it may "
        "seem to fade. In between, rest with your eyes open.",
        blocks=1,
        seconds=60,
        block=_troxler,
    ),
    "stroop": Protocol(
        title="Stroop test",
        instructions="Answer with the colour that each word is printed in, whatever the word "
        "says. Be quick, and be right. In between, rest with your eyes open.",
        keys=_INKS,
        blocks=40,
        seconds=3 * _QUESTION,
        block=_stroop,
    ),
    "ox": Protocol(
        title="O/X response task",
        instructions="Answer each O with your right index finger and each X with your right "
        "middle finger. After STOP, relax and look at the cross.",
        keys={"7": "O", "8": "X"},
        blocks=3,
        seconds=20 * _SYMBOL,
        block=_ox,
    ),
}
