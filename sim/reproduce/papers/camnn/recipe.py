"""Six networks, each trained on the paper's split, on the sound one, and federated."""

from dataclasses import dataclass

from sim.reproduce.papers.camnn import figures, tables
from sim.reproduce.papers.camnn.data import as_in_the_paper
from sim.reproduce.papers.camnn.erps import find_erps
from sim.reproduce.papers.camnn.tables import PUBLISHED
from sim.reproduce.reproduction import Reproduction
from sim.reproduce.request import Request, Trained
from sim.reproduce.runs import read_once, three_ways, used_of_tested
from study.defaults import merge
from study.validation import Tables


@dataclass(frozen=True)
class Schedule:
    folds: int
    epochs: int


FULL, QUICK = Schedule(folds=5, epochs=15), Schedule(folds=2, epochs=8)


def reproduce(request: Request) -> Reproduction:
    schedule = QUICK if request.quick else FULL
    shared = as_in_the_paper(request.study({"model": {"name": "camnn"}}))
    dataset, n_subjects = read_once(request, shared)
    erps = find_erps(request)  # before the training, so that a bad file is told early
    shared |= {
        "federation": {"rounds": schedule.epochs},
        "simulation": {"folds": max(min(schedule.folds, n_subjects), 2)},
    }
    runs = {}
    for number, name in enumerate(PUBLISHED, 1):
        request.console.print(f"Training {name} ({number} of {len(PUBLISHED)}).")
        runs[name] = three_ways(request, dataset, merge(shared, model_tables(name, request)))
    camnn = runs["camnn"]
    return Reproduction(
        data=_describe_data(camnn.sound),
        stand_in=True,
        synthetic=dataset.synthetic,
        target_data=_describe_use(camnn.sound),
        schedule=_describe_schedule(camnn.sound),
        tables=[
            tables.accuracy(runs),
            tables.differences(runs),
            tables.five_metrics(runs),
            *erps.tables,
        ],
        figures=figures.draw(runs) | erps.figures,
        departures=(*_departures(camnn.sound), erps.note, *camnn.sound.results["notes"]),
    )


def model_tables(name: str, request: Request) -> Tables:
    """CAMNN's 700 × 700 image would take weeks on a CPU."""
    if name == "camnn" and request.device == "cuda" and not request.quick:
        return {"model": {"name": name, "preset": "paper"}, "training": {"batch_size": 16}}
    return {"model": {"name": name}}


def _describe_data(trained: Trained) -> str:
    experiment = trained.experiment
    study = experiment.study
    return (
        f"{experiment.simulation.dataset}: {len(experiment.homes)} subjects, "
        f"{' against '.join(reversed(study.classes))}, on {', '.join(study.signal.channels)}; "
        f"{len(experiment.windows):,} windows of {study.signal.window:g} s that do not overlap. "
        f"{trained.dataset.credit}"
    )


def _describe_use(trained: Trained) -> str:
    sound = used_of_tested(trained.results)
    return f"{sound} As-published trains on their other windows, with labels."


def _describe_schedule(trained: Trained) -> str:
    study = trained.experiment.study
    training = study.training
    return (
        f"{len(trained.folds)} folds, {study.federation.rounds} epochs, one seed. Adam at "
        f"{training.learning_rate:g}, times {training.decay:g} every {training.decay_every} "
        f"epochs, in batches of {training.batch_size}; the last epoch is scored. Federated: "
        f"{len(trained.results['sites'])} sites, FedAvg, one epoch a round. CAMNN has its "
        f"{study.model.preset} preset."
    )


def _departures(trained: Trained) -> list[str]:
    study = trained.experiment.study
    found = [
        "The paper's 7,100 trials of 60 s, from 30 people on AF3, AF4 and Pz, are private. A "
        f"sample here is a window of {study.signal.window:g} s.",
        "The paper partitions samples, not people, into five folds. As-published does so with "
        "windows, which also puts one recording on both sides, so it may leak more.",
        "The paper states no filter, optimiser or number of epochs, and no widths for its "
        "baselines. Ours are the platform's defaults, the same for all six and not tuned, "
        "so the slower learners may have more to give.",
    ]
    if study.model.preset != "paper":
        found.append(
            "The compact CAMNN reads the channel × time matrix with a small ResNet. The paper's "
            "ResNet-34 on a 700 × 700 image is used only by the full schedule on a GPU."
        )
    return found
