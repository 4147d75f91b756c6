"""`predict` gives a held-out subject the probabilities that the simulation scored."""

import numpy as np
import pytest
import safetensors.numpy

from sim.run import run_study
from sim.studies import load_study


def simulated(model):
    [fold] = (model.parent / "folds").iterdir()
    return safetensors.numpy.load_file(fold)["probabilities"]


@pytest.mark.parametrize(
    "recipe",
    [
        pytest.param({}, id="recommended"),
        pytest.param(
            {
                "model": {"name": "secnn-lstm"},
                "signal": {"alignment": "spectral"},
                "adaptation": {"norm": True},
                "federation": {"rounds": 1},
            },
            id="network",
        ),
    ],
)
def test_a_held_out_eegmat_subject(real_data, tmp_path, predict, recipe):
    (data := tmp_path / "eegmat").mkdir()
    for path in sorted((real_data / "eegmat").glob("*.edf"))[:6]:
        (data / path.name).symlink_to(path)
    simulation = {"dataset": "eegmat", "data": str(data), "protocol": "holdout", "sites": 2}
    simulation |= {"test_subjects": ["Subject00"], "arms": ["federated"]}
    run_study(load_study(None, recipe | {"simulation": simulation}), tmp_path / "run", jobs=1)
    model = tmp_path / "run/model.safetensors"
    table, _ = predict(model, data / "Subject00_2.edf", data / "Subject00_1.edf", "--end", 60)
    assert table.onset.tolist() == [*range(59)] * 2
    assert table.p_rest.std() > 1e-3
    np.testing.assert_allclose(table.filter(like="p_"), simulated(model), atol=1e-5)


@pytest.mark.parametrize(
    ("alignment", "adaptation"),
    [
        ("riemannian", {"self_training": True}),
        ("none", {}),
        ("euclidean", {"calibration": "causal"}),
        ("euclidean", {"calibration": 6, "self_training": True}),
        ("euclidean", {"calibration": 6, "calibration_class": "rest"}),
    ],
)
def test_a_sites_people_under_each_calibration(train, site, predict, alignment, adaptation):
    model = train(model={"name": "tangent"}, signal={"alignment": alignment}, adaptation=adaptation)
    table, said = predict(model, site / "patient1.fif", site / "patient2.fif", "--labelled")
    if adaptation.get("calibration") == 6:  # the simulation scores only what comes after it
        calibrating = table.true_label.isin([adaptation.get("calibration_class")] if "calibration_class" in adaptation else ["rest", "task"])  # fmt: skip
        table = table[~(calibrating & (table.onset % 20 < 6))]
    np.testing.assert_allclose(table.filter(like="p_"), simulated(model), atol=1e-5)
    own = table[table.subject == "patient2"]
    accuracy = (own.label == own.true_label).groupby(own.true_label).mean().mean()
    assert f"patient2: balanced accuracy {accuracy:.1%} on {len(own)} labelled" in said
