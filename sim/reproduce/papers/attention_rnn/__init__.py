"""An attention-based RNN with XGBoost on its code (Zhou and Gao, Applied Sciences 2021)."""

from dataclasses import replace

from sim.datasets import eegmmidb
from sim.datasets.registry import dataset_named
from sim.reproduce.detection import first_of
from sim.reproduce.papers.attention_rnn import tables
from sim.reproduce.papers.attention_rnn.figures import figures
from sim.reproduce.papers.attention_rnn.findings import SIZE, TRAINING_SHARE, find
from sim.reproduce.papers.attention_rnn.samples import sample_cohort, signal_tables
from sim.reproduce.papers.attention_rnn.schedule import FULL, QUICK, SHARE
from sim.reproduce.reproduction import Paper, Reproduction
from sim.reproduce.request import Request, train

_DEPARTURES = (
    "The paper's five scenes (relaxed, excited, tired, anxious, afraid) are not in eegmmidb. Its "
    "sample counts fit eyes closed and four imagined movements in runs 2, 4 and 6, so on eegmmidb "
    "we take those, of the first 20 subjects who have them.",
    "The delta filter is a third-order Butterworth, run forwards and backwards over each stretch "
    "alone. The z-score follows it, and uses training samples only. Federated, the network's "
    "batch norm takes its place. Every filtered stretch has a mean near zero, which leaves LDA "
    "nothing to find.",
    "The dense layers have ReLUs, the attention weights are scaled to a mean of 1, and the output "
    "has one unit for each class instead of 64. Batches are far smaller than the paper's 28,000, "
    "and every method weights the classes equally.",
    "The paper gives no number of boosting rounds, and nothing about its comparisons but their "
    "names. Ours: RNN is the network without attention, the SVM has an RBF kernel, PCA keeps every "
    "component and EIG the leading half. A sample has no time axis, so the two-layer CNN and the "
    "Haar DWT run along its channels.",
    "Federated boosting is simulated only. Its trees hold thresholds from each site's data, and "
    "are neither masked nor noised.",
)


def reproduce(request: Request) -> Reproduction:
    schedule, source = QUICK if request.quick else FULL, dataset_named(request.dataset)
    study = request.study(schedule.tables(), signal_tables(request.dataset))
    assert study.simulation
    cohort, lone = sample_cohort(study, study.simulation, schedule.samples)
    if cohort.warnings:
        request.console.print("\n".join(cohort.warnings))
    n_folds = min(schedule.folds, len(set(cohort.windows.subjects)))
    simulation = study.simulation.model_copy(update={"folds": n_folds})
    # The network takes windows of any length, so the platform federates it on single samples.
    trained = train(
        request,
        study.model_copy(update={"simulation": simulation}),
        dataset=replace(source, load=lambda study, simulation: cohort),
        keep_weights=True,
    )
    found, homes = find(request, trained, schedule), trained.experiment.homes
    people = "one subject" if lone else f"{len(homes)} subjects"
    unit = f"{len(homes)} parts of the recordings, apart in time" if lone else "subjects"
    within = (
        "With one subject, the sound split and the sites divide that subject's trials, and say "
        "nothing about new people.",
        *source.within_subject_notes,
    )
    stand_in = request.dataset != "eegmmidb" or study.classes != eegmmidb.FIVE_CLASSES
    return Reproduction(
        data=f"{len(cohort.windows):,} time samples of {study.spec.n_chans} channels from {people} "
        f"(the paper: 560,000 of 64 from 20). Classes: {', '.join(study.classes)}. {source.credit}",
        stand_in=stand_in,
        synthetic=source.synthetic,
        target_data="As-published: labelled samples, right next to those tested. Sound "
        f"and federated: {'labelled, from other trials' if lone else 'none'}.",
        schedule=f"As-published: {SHARE:.0%} of the shuffled samples train. Sound and federated: "
        f"{n_folds} folds of {unit}, at {len(set(homes.values()))} sites. {schedule}",
        tables=[
            tables.comparison(found, len(study.classes), people, lone=lone),
            tables.leak(found),
            tables.proposed(found, homes),
            tables.by_class(found, study.classes),
            tables.sweep(found, TRAINING_SHARE),
            tables.sweep(found, SIZE),
        ],
        figures=figures(found, study.classes),
        departures=(*within * lone, *trained.results["notes"], *_DEPARTURES),
    )


PAPER = Paper(
    citation="Attention-based RNN with XGBoost (Zhou and Gao, Applied Sciences 2021)",
    needs="PhysioNet's eegmmidb, of which 130 MB are downloaded without --data. Or eegmat as a "
    "stand-in, or your own site folder.",
    datasets=("eegmmidb", "eegmat", "folder", "synthetic"),
    detect=first_of("eegmmidb", "eegmat", default="eegmmidb"),
    time="An estimated 14 CPU hours on 20 subjects, or 2 CPU minutes with --quick",
    reproduce=reproduce,
)
