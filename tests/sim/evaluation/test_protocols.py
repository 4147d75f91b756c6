import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from client.eeg.windows import Windows
from fedeeg.errors import InputError
from sim.evaluation.protocols import make_folds
from sim.evaluation.sites import assign_sites


def cohort(classes, per_class=20, step=128):
    """Each subject has one recording, in which their classes follow one another and overlap."""
    rows = [
        (f"s{subject:02}", label, step * (position * per_class + n))
        for subject, own in enumerate(classes)
        for position, label in enumerate(own)
        for n in range(per_class)
    ]
    subjects, labels, starts = map(np.array, zip(*rows, strict=True))
    signals = np.zeros((len(rows), 0, 0))
    return Windows(
        signals=signals, labels=labels, subjects=subjects, recordings=subjects, starts=starts
    )


@pytest.fixture(scope="module")
def split(make_study):
    def split(windows, seed=0, **simulation):
        study = make_study(seed=seed, simulation=simulation)
        sites = assign_sites(windows, study.simulation.sites, seed=seed, unit="subject")
        return sites, make_folds(study, study.simulation, windows, sites)

    return split


@given(st.data(), st.sampled_from(["loso", "kfold", "holdout", "adaptive"]), st.integers(2, 16))
def test_no_subject_crosses_a_split_or_a_site(split, data, protocol, n):
    windows = cohort([(0, 1)] * n)
    n_sites, seed = data.draw(st.integers(1, n)), data.draw(st.integers(0, 99))
    count = None if protocol == "loso" else data.draw(st.none() | st.integers(2, n))
    sites, folds = split(windows, seed, protocol=protocol, sites=n_sites, folds=count)
    assert sorted(s for members in sites.values() for s in members) == sorted(set(windows.subjects))
    assert np.ptp([len(members) for members in sites.values()]) <= 1
    for fold in folds:
        tested = set(windows.subjects[fold.test])
        for site, own in fold.train.items():
            assert set(windows.subjects[own]) == set(sites[site]) - tested
        assert sorted(np.concatenate([fold.test, *fold.train.values()])) == list(
            range(len(windows))
        )
    if protocol != "holdout":
        assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(len(windows)))


@given(
    st.sampled_from(["intra", "adaptive"]),
    st.integers(20, 50),
    st.sampled_from([64, 100, 128, 256]),
)
def test_within_a_subject_no_sample_is_on_both_sides(split, protocol, per_class, step):
    windows = cohort([(0, 1), (1, 0)], per_class, step)

    def samples(index):
        return {start + n for start in windows.starts[index] for n in range(256)}

    for fold in split(windows, protocol=protocol)[1]:
        pairs = [(half.train, half.test) for half in fold.adaptations]
        for train, test in pairs or [(*fold.train.values(), fold.test)]:
            assert set(windows.subjects[train]) == set(windows.subjects[test]) == {fold.name}
            assert not samples(train) & samples(test)


def test_intra_tests_the_last_fifth_and_adaptive_each_half_of_each_class(split):
    windows = cohort([(0, 1)] * 2, per_class=10, step=256)
    intra = split(windows, protocol="intra")[1][0]
    assert intra.test.tolist() == [8, 9, 18, 19]
    assert [own.tolist() for own in intra.train.values()] == [[*range(8), *range(10, 18)]]
    first, second = split(windows, protocol="adaptive")[1][0].adaptations
    assert first.train.tolist() == second.test.tolist() == [*range(5), *range(10, 15)]
    assert first.test.tolist() == second.train.tolist() == [*range(5, 10), *range(15, 20)]


def test_one_class_recordings_are_spread_evenly_over_sites_and_folds(split):
    windows = cohort([(0,)] * 20 + [(1,)] * 20, per_class=1)
    for fold in split(windows, sites=4, folds=5)[1]:
        assert np.bincount(windows.labels[fold.test]).tolist() == [4, 4]
        assert [np.bincount(windows.labels[own]).tolist() for own in fold.train.values()] == [
            [4, 4]
        ] * 4


def test_named_test_subjects(split):
    windows, named = cohort([(0, 1)] * 6), ["s04", "s01"]
    [holdout] = split(windows, protocol="holdout", test_subjects=named)[1]
    assert set(windows.subjects[holdout.test]) == set(named)
    assert [f.name for f in split(windows, protocol="loso", test_subjects=named)[1]] == [
        "s01",
        "s04",
    ]


@pytest.mark.parametrize(
    ("simulation", "message"),
    [
        ({"sites": 5}, r"more sites \(5\) than subjects \(4\)"),
        ({"sites": 4}, r"site-\d would train on one class only"),
        ({"folds": 5}, "more folds"),
        ({"protocol": "intra"}, "s00 has only the class rest"),
        ({"protocol": "loso", "test_subjects": ["S01"]}, "Did you mean 's01'"),
        ({"protocol": "holdout", "test_subjects": ["s00", "s01", "s02", "s03"]}, "nobody is left"),
        ({"sites": {"a": ["s00", "s01", "s02"]}}, "leaves out s03"),
        ({"sites": {"a": ["s00", "s9"]}}, "names 's9'"),
    ],
)
def test_an_impossible_split_is_explained(split, simulation, message):
    with pytest.raises(InputError, match=message):
        split(cohort([(0,), (0,), (1,), (1,)]), **simulation)


def test_a_small_holdout_still_tests_every_class(split):
    windows = cohort([(0,)] * 10 + [(1,)] * 10, per_class=1)
    [fold] = split(windows, protocol="holdout", sites=5, folds=4)[1]
    assert sorted(np.bincount(windows.labels[fold.test])) == [2, 3]
