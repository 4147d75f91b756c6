"""Zhang et al., Neural Networks 2021: a 3D CNN for attention, against five baselines."""

from sim.reproduce.detection import first_of
from sim.reproduce.papers.cnn3d import tables
from sim.reproduce.papers.cnn3d.figures import figures
from sim.reproduce.papers.cnn3d.runs import run_all
from sim.reproduce.papers.cnn3d.schedule import FULL, MEDIUM, QUICK
from sim.reproduce.reproduction import Paper, Reproduction
from sim.reproduce.request import Request

_DEPARTURES = (
    "Within a subject, each class is divided in time, and a training window that overlaps a test "
    "window is dropped. The paper does not say that it drops any.",
    "The electrodes' places on each grid are ours, from their 10-10 rows and columns. Zeros fill "
    "the 6×7 and 8×7 grids up to 9×9, and 10×11 up to 11×11, so that the same three blocks fit.",
    "The baselines have their usual sizes, and no max-norm constraints. "
    "FBCSP filters each window by itself, keeps the four most informative features with their "
    "pairs, and ends in a support vector machine.",
)


def reproduce(request: Request) -> Reproduction:
    schedule = QUICK if request.quick else MEDIUM if request.medium else FULL
    found = run_all(request, schedule)
    dataset, study = found.dataset, found.study
    return Reproduction(
        data=(
            f"{dataset.credit} {found.n_subjects} subjects, {len(study.signal.channels)} channels, "
            f"{' against '.join(study.classes)}."
        ),
        stand_in=request.dataset != "shin-dsr",
        synthetic=dataset.synthetic,
        target_data=(
            "Inter-subject: none. Subject-adaptive: one labelled half, to test on the other, both "
            "ways round. Intra-subject: the first 80%, labelled."
        ),
        schedule=schedule.describe(len(found.tested), found.n_sites),
        tables=[
            tables.accuracy_table(found),
            tables.f1_table(found),
            tables.paired_tests(found),
            tables.grid_table(found),
            tables.cost_table(request.device),
        ],
        figures=figures(found),
        departures=(
            *found.notes,
            *(f"Intra-subject and adaptive: {note}" for note in dataset.within_subject_notes),
            *_DEPARTURES,
        ),
    )


PAPER = Paper(
    citation=(
        "Zhang et al., An end-to-end 3D convolutional neural network for decoding attentive mental "
        "state, Neural Networks, 2021"
    ),
    needs=(
        "The DSR task of Shin et al. 2018, in MAT or BrainVision form. Or eegmat as a stand-in, or "
        "your own site folders, with two classes or more in each subject."
    ),
    datasets=("shin-dsr", "eegmat", "folder", "synthetic"),
    detect=first_of("shin-dsr", "eegmat", default="eegmat"),
    time=(
        "On one core: 4 minutes with --quick, and 3.5 hours on eegmat with --medium. In full, "
        "an estimated 200 hours on eegmat and 1,400 on the Shin data, so use a GPU or many cores."
    ),
    reproduce=reproduce,
)
