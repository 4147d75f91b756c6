import gzip
import zipfile

import numpy as np
import pytest
from scipy.io import savemat

from client.learning.alignment import model_inputs, network_for
from client.learning.diagnosis.people import doubt
from client.learning.examples import Examples
from fedeeg import InputError, evaluate, load_study
from recordings import EPOC
from sim.run import prepare
from study.diagnosis.training_people import TrainingPeople


def loaded(dataset, data, **simulation):
    study = load_study(
        None, {"simulation": {"dataset": dataset, "data": str(data), "sites": 2} | simulation}
    )
    experiment, found, sites = prepare(study)
    windows = experiment.windows
    classes = {
        s: study.classes[label] for s, label in zip(windows.subjects, windows.labels, strict=True)
    }
    return experiment, classes, " ".join(found.notes), sites


def noise(seed, *shape):
    return np.random.default_rng(seed).normal(0, 30, shape).round(2)


def test_moscow_zipped_or_not(tmp_path):
    def text(seed):
        signal = noise(seed, 16, 7680)
        signal[6] *= 10  # Cz
        return "\r\n".join(map(str, signal.ravel()))

    with zipfile.ZipFile(tmp_path / "norm.zip", "w") as archive:
        for n in (1, 2):
            archive.writestr(f"inner/S{n}W1.eea", text(n))
        archive.writestr("__MACOSX/._S1W1.eea", "litter")
    (tmp_path / "sch").mkdir()
    for n in (3, 4):
        (tmp_path / f"sch/{n}w1.eea").write_text(text(n))
    experiment, classes, notes, _ = loaded("moscow", tmp_path)
    assert classes == {
        "S1W1": "control",
        "S2W1": "control",
        "3w1": "schizophrenia",
        "4w1": "schizophrenia",
    }
    assert (
        experiment.study.signal.channels[experiment.windows.signals.std(axis=(0, 2)).argmax()]
        == "Cz"
    )
    assert "confounds" in notes
    (tmp_path / "sch/3w1.eea").write_text("1\n2")
    with pytest.raises(InputError, match="holds 2 numbers"):
        loaded("moscow", tmp_path)


def test_adhd_is_cut_to_one_length(tmp_path):
    for n, folder in enumerate(["ADHD_part1", "ADHD_part2", "Control_part1", "Control_part2"]):
        (tmp_path / folder).mkdir()
        savemat(tmp_path / folder / f"v{n}p.mat", {f"v{n}p": noise(n, 128 * (100 - 10 * n), 19)})
    experiment, classes, notes, _ = loaded("adhd", tmp_path)
    assert (
        list(classes.values()) == ["adhd", "adhd", "control", "control"]
        and "length follows" in notes
    )
    assert np.unique(experiment.windows.subjects, return_counts=True)[1].tolist() == [59] * 4
    savemat(tmp_path / "ADHD_part1/v0p.mat", {"v0p": noise(0, 19, 9000)})
    with pytest.raises(InputError, match="one matrix of 19 channels"):
        loaded("adhd", tmp_path)


def test_guinea_bissau_leaves_the_nigerian_cohort_out(tmp_path):
    for folder in ("EEGs_Guinea-Bissau", "EEGs_Nigeria"):
        (tmp_path / folder).mkdir()
        for n in range(1, 5):
            rows = [",".join(f'"{c}"' for c in ["", *EPOC, "COUNTER"])]
            rows += [
                ",".join(map(str, [f'"{t + 1}"', *row, t % 129]))
                for t, row in enumerate(4200 + noise(n, 640, 14))
            ]
            (tmp_path / folder / f"signal-{n}.csv.gz").write_bytes(
                gzip.compress("\n".join(rows).encode())
            )
    with pytest.raises(InputError, match="lacks metadata"):
        loaded("guinea-bissau", tmp_path)
    (tmp_path / "metadata_guineabissau.csv").write_text(
        "subject.id,Group\n1,Epilepsy\n2,Control\n3,Control\n4,Epilepsy\n5,Control"
    )
    _, classes, notes, _ = loaded("guinea-bissau", tmp_path)
    assert (
        list(classes.values()) == ["epilepsy", "control", "control", "epilepsy"]
        and "recording day" in notes
    )


def test_two_data_sets_are_two_sites(tmp_path, write_eegmat):
    write_eegmat(tmp_path / "eegmat", 2)
    with pytest.raises(InputError, match="sam40 is missing"):
        loaded("eegmat,sam40", tmp_path)
    for folder in ("raw_data", "filtered_data"):
        (tmp_path / "sam40" / folder).mkdir(parents=True)
        for n, task in enumerate(["Relax", "Arithmetic", "Stroop"]):
            savemat(
                tmp_path / "sam40" / folder / f"{task}_sub_7_trial1.mat",
                {"Clean_data": noise(n, 32, 640)},
            )
    experiment, _, notes, sites = loaded("eegmat,sam40", tmp_path)
    assert sites == {"eegmat": ["eegmat/Subject00", "eegmat/Subject01"], "sam40": ["sam40/sub_7"]}
    assert (len(experiment.study.signal.channels), experiment.study.level) == (19, "window")
    assert "virtual" not in notes and "sam40: Known confounds" in notes


@pytest.mark.parametrize(
    ("dataset", "why"),
    [
        ("moscow", "Download norm.zip"),
        ("moscow,adhd", "fewer than two classes"),
        ("eegmat,eegmat", "different public"),
        ("eegmat,folder", "different public"),
        ("eegmat,sam4", "Did you mean"),
    ],
)
def test_mistakes(dataset, why):
    with pytest.raises(InputError, match=why):
        prepare(load_study(None, {"simulation": {"dataset": dataset}}))


@pytest.mark.parametrize(
    ("dataset", "least"), [("moscow", 0.85), ("adhd", 0.75), ("guinea-bissau", 0.75)]
)
def test_real_patients_are_told_from_controls(real_data, dataset, least):
    simulation = {"data": str(real_data / dataset), "arms": ["federated"]}
    assert (
        evaluate(dataset, simulation=simulation).attrs["results"]["arms"]["federated"]["auc"]
        > least
    )


def test_noise_is_unlike_real_people_and_other_real_people_are_not(real_data):
    experiment = loaded("guinea-bissau", real_data / "guinea-bissau")[0]
    study, everyone = (
        experiment.study,
        Examples(experiment.inputs, experiment.windows.labels, experiment.windows.subjects),
    )
    means = everyone.person_means[:21]
    people = TrainingPeople(
        count=21, centre=means.mean(axis=0).tolist(), spread=means.std(axis=0).tolist()
    )
    doubts = [
        doubt(study.spec, people, 90, everyone.array(rows))
        for rows in list(everyone.people.values())[21:]
    ]
    assert sum(map(bool, doubts)) <= 1
    assert "unlike" in doubt(
        study.spec, people, 90, model_inputs(network_for(study), noise(0, 30, 14, 256), None)
    )
