"""What a study at the level subject adds to the summary that a site approves."""

from client.dataset.folder import open_folder
from client.federation.membership.holdout import SubjectSplit
from client.federation.membership.home import Home
from fedeeg.errors import abridge
from study.diagnosis.layout import n_features
from study.schema import Study

_WRONG_LEVEL = (
    "WARNING: your labels are diagnoses from a patient list, and this study is set up for classes "
    'that change within a person. Ask the coordinator to set level = "subject".'
)


def about(home: Home, study: Study, split: SubjectSplit) -> list[str]:
    if study.level != "subject":
        return [_WRONG_LEVEL] * any(one.by_list for one in open_folder(home.folder).listings)
    withheld = (
        f"{abridge(split.withheld)} would be left out, because their class has fewer than "
        f"{home.policy.min_subjects} people here (min_subjects), too few to hide in a sum. "
        "A masked study could include them."
    )
    whole = "Each class is a diagnosis that belongs to a person, and each person counts once."
    return [whole, *[withheld] * bool(split.withheld), *study.warnings]


def in_each_round(study: Study) -> str:
    rounds = study.federation.rounds
    return f"In each of {rounds} rounds" if rounds > 1 else "Once"


def leaves(home: Home, study: Study) -> list[str]:
    federation, size = study.federation, n_features(study.spec)
    rounds, features = in_each_round(study), f"{size:,} features of the spectrum"
    if study.from_clipped_sums:
        noise = "a share of the noise" if study.shares_noise else "noise"
        return [
            f"{rounds}, for each class, a count and a sum over people for each of {features}, "
            f"with {noise}. Each person adds only a limited amount."
        ]
    if study.level != "subject" or study.privacy:
        return []
    texts = [
        f"{rounds}, the number of people in each class, and totals over them. Each person is "
        f"described by {features}. The totals are sums of those features, of their squares, and "
        "of the same features weighted by the model's current answer for each person."
        if study.from_sums
        else f"The number of people in each class, and sums over everyone of {features} and of "
        "their squares, by which the model recognises a recording that is unlike them."
    ]
    if folds := federation.cross_validation:
        texts.append(
            f"The same {'sums' if study.from_sums else 'weights'} for {folds} further models, "
            "which test the accuracy. Each leaves a group of people out, whose scores are summed "
            f"too. No group has fewer than {home.policy.min_subjects} people of a class."
        )
    if folds and home.policy.share_scores:
        texts.append(
            "In the last round, how many people of each class were judged rightly and wrongly, and "
            "a histogram of their probabilities."
        )
    return texts


def revealed(study: Study) -> str:
    whose = "all the sites' people" if study.federation.secure_aggregation else "this site's people"
    return (
        "There is no differential privacy. The sums are exact, and show the mean spectrum of "
        f"small groups of {whose} and how they vary around it. Someone who has a person's "
        "recording can tell from them whether that person took part, and with which diagnosis. "
        "A dishonest coordinator could work out single people's features. No recording can be "
        "rebuilt from them."
    )
