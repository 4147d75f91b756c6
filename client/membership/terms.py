"""Whether a study meets the site's terms, and what it means in words for whoever approves it."""

import textwrap

from client.membership.cohort import Cohort
from client.membership.home import Home
from models.errors import abridge
from models.registry import build_model
from models.weights import live_weights
from study.messages import Refusal, RefusedError
from study.schema import SHORT_HASH, Study


def require_subjects(home: Home, count: int) -> None:
    if count < (least := home.policy.min_subjects):
        raise RefusedError(
            Refusal.DATA,
            f"This study would train on {count} people here, and min_subjects in "
            f"{home.path / 'policy.toml'} is {least}.",
        )


def shares_scores(home: Home, study: Study, held_out: int) -> bool:
    return home.policy.share_scores and held_out >= 2


def summary(home: Home, study: Study, cohort: Cohort) -> str:
    signal, invitation = study.signal, home.invitation
    size = sum(weight.numel() for weight in live_weights(build_model(study.spec)).values())
    leaves = [
        f"In each of {study.federation.rounds} rounds, the model's {size:,} weights after training "
        "here, the number of windows trained on, and the mean training loss.",
        f"This site's name, {home.name}, and a number for the reason if it refuses something.",
    ]
    if shares_scores(home, study, len(cohort.held_out)):
        leaves.append(
            "At the end, how many people were held out, the mean and spread of the shared model's "
            "accuracy on them, and the mean for this site's own model."
        )
    sections = {
        f"Study {study.hash[:SHORT_HASH]}, for {invitation.federation} at {invitation.address}": [
            f"It trains {study.model.name} to tell apart: {abridge(map(repr, study.classes))}.",
            f"It reads {len(signal.channels)} channels at {signal.sfreq:g} Hz, in windows of "
            f"{signal.window:g} s.",
            f"Here {len(cohort.training)} people would train it, and {len(cohort.held_out)} "
            "would be held out to judge it.",
        ],
        "What leaves this site": leaves,
        "What never does": ["Recordings, file names, subject ids, and the text of any error."],
        "What others can learn": [
            "There is no differential privacy. Weights can reveal something of the data behind "
            "them, such as whether a known person took part.",
            "The coordinator sees this site's own weights. Every site gets the shared model.",
        ],
        "Changing your mind": [
            "You can withdraw at any time. What has left by then cannot be taken back."
        ],
    }
    return "\n\n".join(
        "\n".join(
            [
                title,
                *(
                    textwrap.fill(text, 96, initial_indent="- ", subsequent_indent="  ")
                    for text in texts
                ),
            ]
        )
        for title, texts in sections.items()
    )
