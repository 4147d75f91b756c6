"""One simulated study, from its data to its folder of results."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from rich.console import Console

from client.eeg.windows import Windows
from client.learning.cohort_inputs import cohort_inputs
from client.learning.device import choose_device, reproducible
from client.learning.dp.examples import training_examples
from client.learning.examples import Examples
from fedeeg.aliases import Json
from fedeeg.disk_array import Array
from fedeeg.errors import InputError
from models.bases import DEFAULTS
from models.own.builder import with_gradients
from models.weights import set_weights
from sim.datasets.base import Cohort, Dataset, Sites, home_sites
from sim.datasets.emulation import rerecorded, with_gains
from sim.datasets.registry import dataset_named
from sim.evaluation.experiment import Experiment
from sim.evaluation.protocols import Fold, make_folds
from sim.evaluation.provenance import require_unseen, trained_model
from sim.evaluation.results import build_results
from sim.evaluation.sites import assign_sites, require_diagnoses
from sim.execution.folds import run_folds
from sim.report.folder import check_folder, write_folder
from study.global_model import initial_weights, network_of
from study.schema import Simulation, Study
from study.secure_aggregation.masking import MAX_GROUP

_MAX_REAL_SITES = 32
# Without a handler it prints to stderr. Opacus gives the root logger one that adds the date.
LOG = logging.getLogger("fedeeg")
LOG.propagate = False


@with_gradients()
def run_study(
    study: Study,
    out: str | Path,
    *,
    device: str = "auto",
    jobs: int | None = None,
    runtime: str = "inprocess",
    cluster: str | None = None,
    console: Console | None = None,
) -> Json:
    """Simulate a study and write its results. The input is checked before anything is written.

    Parameters
    ----------
    study : Study
        As `load_study` gives it.
    out : str or Path
        The folder for the results and the report. A holdout run with a federated arm also saves
        its model there. Earlier results that differ are moved aside.
    device : {"auto", "cpu", "cuda"}
        Where to train. "auto" takes a CUDA GPU if there is one.
    jobs : int or None
        How many processes train at once. If None, it follows the number of cores or GPUs.
    runtime : {"inprocess", "deployed"}
        "deployed" runs the federated arm with real processes and TLS, on loopback.
    cluster : str or None
        The address of a Dask scheduler to run the folds. Leave out `jobs` and `runtime` with it.
    console : rich.console.Console or None
        Where progress is shown. If None, only warnings of leakage are, through `logging`.

    Returns
    -------
    results : dict
        What it wrote to results.json. Accuracies are from 0 to 1.

    Raises
    ------
    InputError
        If the study, its data and these options do not fit each other, or if `out` is a file.
    """
    if not isinstance(study, Study):
        raise InputError(f"run_study needs what load_study gives, not a {type(study).__name__}.")
    if jobs is not None and not (isinstance(jobs, int) and (jobs > 0 or jobs == -1)):
        raise InputError(f"jobs is a number of processes from 1 up, or None, and not {jobs!r}.")
    out = folder_for(out, study)
    if cluster and (runtime != "inprocess" or jobs):
        raise InputError("--cluster decides where folds run. Leave out --jobs and --runtime.")
    remote = bool(cluster) and device == "cuda"  # the GPUs are the workers'
    experiment, dataset, sites = prepare(study, device="cpu" if remote else device, console=console)
    experiment = replace(experiment, device="cuda") if remote else experiment
    experiment = replace(experiment, runtime=_checked_runtime(runtime, experiment, sites))
    results = simulate(experiment, dataset, sites, out, jobs=jobs, cluster=cluster, console=console)
    for note in results["notes"] if console is None else ():  # a command prints them all
        if note.startswith("LEAKAGE"):
            LOG.warning(note)
    return results


def folder_for(out: str | Path, study: Study) -> Path:
    if not isinstance(out, str | os.PathLike):
        raise InputError(f"out is the path of a folder for the results, and not {out!r}.")
    check_folder(folder := Path(os.path.expanduser(out)), study)  # noqa: PTH111
    return folder


def simulate(
    experiment: Experiment,
    dataset: Dataset,
    sites: Sites,
    out: Path | None,
    *,
    jobs: int | None,
    cluster: str | None = None,
    console: Console | None = None,
) -> Json:
    """From what `prepare` gives to the results. Without `out`, nothing is written."""
    if not isinstance(console, Console | None):
        raise InputError("console is a rich.console.Console, which shows progress, or None.")
    study, console, adapts = experiment.study, console or Console(quiet=True), experiment.own.adapt
    folds = make_folds(study, experiment.simulation, experiment.windows, sites, adapts=bool(adapts))
    _require_group(study, folds)
    require_unseen(experiment, folds)
    console.print(_announce(experiment, dataset, sites, folds))
    outcomes = run_folds(experiment, folds, out, jobs=jobs, cluster=cluster, console=console)
    results = build_results(experiment, dataset, sites, folds, outcomes)
    if out is None:
        return results
    model = None
    if experiment.simulation.protocol == "holdout" and "federated" in outcomes:
        weights = outcomes["federated"][0].weights
        model = trained_model(experiment, folds[0], weights, dataset)
    if earlier := write_folder(out, study, results, model):
        console.print(f"The results that were in {out} are now in {earlier}.")
    return results


def _checked_runtime(runtime: str, experiment: Experiment, sites: Sites) -> str:
    simulation = experiment.simulation
    if runtime not in ("inprocess", "deployed"):
        raise InputError(f"--runtime is inprocess or deployed, not {runtime!r}.")
    if runtime == "deployed" and (
        simulation.protocol == "intra" or "federated" not in simulation.arms
    ):
        raise InputError(
            "--runtime deployed rehearses the federated arm across sites. Include that arm, and "
            "use another protocol than intra."
        )
    if runtime == "deployed" and simulation.first_class_kept:  # a site would align what is left
        raise InputError("--runtime deployed cannot be combined with simulation.first_class_kept.")
    if runtime == "deployed" and len(sites) > _MAX_REAL_SITES:
        raise InputError(
            f"--runtime deployed takes at most {_MAX_REAL_SITES} sites, since each is two "
            "processes and about 0.5 GB. Lower --sites."
        )
    return runtime


def prepare(
    study: Study,
    *,
    device: str = "auto",
    console: Console | None = None,
    dataset: Dataset | None = None,
) -> tuple[Experiment, Dataset, Sites]:
    simulation = study.simulation
    if simulation is None:
        raise InputError("The study has no [simulation] table. Add one that names a dataset.")
    if (device := str(device)) not in ("auto", "cpu", "cuda"):
        raise InputError(f"--device is auto, cpu or cuda, not {device!r}.")
    device = choose_device(device, console.print if console else LOG.warning)
    dataset = dataset or dataset_named(simulation.dataset)
    # So that a model that cannot take this data says so before any wait.
    set_weights(network_of(study), initial_weights(study, ""))
    with reproducible():
        cohort = dataset.load(study, simulation)
        if study.level == "subject":
            require_diagnoses(study, cohort.windows)
        sites = _sites(study, simulation, dataset, cohort)
        if simulation.devices:
            cohort = rerecorded(study, simulation, dataset, sites)
        if simulation.site_gains or simulation.channel_gain_sd:
            cohort = with_gains(study, simulation, cohort, sites)
        windows = cohort.windows
        inputs = cohort_inputs(study, windows)
        private = _private_examples(study, windows, inputs) if study.privacy else None
    dealt = ("The sites' shares of patients are emulated.",) * bool(simulation.patient_shares)
    dataset = replace(dataset, notes=dataset.notes + cohort.notes + dealt)
    if console and (warnings := [*study.warnings, *cohort.warnings]):
        console.print("\n".join(warnings))
    experiment = Experiment(
        study=study,
        simulation=simulation,
        windows=windows,
        inputs=inputs,
        private=private,
        homes=home_sites(sites),
        patients=cohort.patients,
        marks=cohort.marks,
        losses=cohort.losses,
        device=device,
    )
    return experiment, dataset, sites


def _sites(study: Study, simulation: Simulation, dataset: Dataset, cohort: Cohort) -> Sites:
    dealing = [key for key in ("site_sizes", "patient_shares") if getattr(simulation, key)]
    if cohort.sites and dealing and not dataset.synthetic:
        raise InputError(f"These sites are real, so leave out simulation.{dealing[0]}.")
    return assign_sites(
        cohort.windows,
        simulation.sites if dealing else cohort.sites or simulation.sites,
        seed=study.seed,
        unit=dataset.unit,
        sizes=simulation.site_sizes,
        patient_shares=simulation.patient_shares,
    )


def _private_examples(study: Study, windows: Windows, inputs: Array) -> tuple[np.ndarray, Examples]:
    """Row indices (n_trained,) and their examples. `inputs` (n, ...) has a row for each window."""
    if study.privacy and study.privacy.unit == "subject":
        return np.arange(len(windows)), Examples(inputs, windows.labels, windows.subjects)
    rows, examples = training_examples(study, windows)
    if not len(rows):
        raise InputError(
            "The recordings are too short for the unit window, which sets some windows aside for "
            'alignment. Use the unit subject, or signal.alignment = "none".'
        )
    return rows, examples


def _require_group(study: Study, folds: Sequence[Fold]) -> None:
    sizes, least = [len(fold.train) for fold in folds], study.federation.min_group
    if study.federation.secure_aggregation and not least <= min(sizes) <= max(sizes) <= MAX_GROUP:
        raise InputError(
            f"Secure aggregation needs from federation.min_group ({least}) to {MAX_GROUP} sites "
            f"that train, and a fold has {min(sizes) if min(sizes) < least else max(sizes)}. "
            "Change --sites."
        )


def _announce(experiment: Experiment, dataset: Dataset, sites: Sites, folds: Sequence[Fold]) -> str:
    simulation = experiment.simulation
    data = "synthetic data" if dataset.synthetic else simulation.dataset
    model = experiment.study.model
    start = " from its base" if model.base else " from scratch" * (not model.start_from)
    return (
        f"Training {model.name}{start * (model.name in DEFAULTS)} on {data}. "
        f"{dataset.unit.capitalize()}s: {len(experiment.homes)}, sites: {len(sites)}, "
        f"windows: {len(experiment.windows):,}, {simulation.protocol} folds: {len(folds)}."
    )
