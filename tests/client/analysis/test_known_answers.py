"""Features and statistics, against signals and tables whose answers are known."""

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from client.analysis.bands import band_power, spectrogram
from client.analysis.epochs import CuedRecording, cut_epochs
from client.analysis.erp import grand_average, grand_averages
from client.analysis.people import summarise
from client.analysis.statistics import correlate, person_folds
from client.analysis.trials import Trial, exclusions, read_trials
from fedeeg.errors import InputError
from sim.datasets import muse
from study.query.lda import class_sums, fit_lda
from study.query_schema import Analysis
from study.spectrum import FEATURES, features

HERTZ, POWERS = (2, 6, 10, 20, 38), (40.0, 20.0, 25.0, 10.0, 5.0)
EXPECTED = dict(zip(FEATURES, (0.4, 0.2, 0.25, 0.1, 0.05, 2, 4, 2.5, 5, 20 / 35), strict=True))


def tones(time):
    return sum(
        np.sqrt(2 * p) * np.sin(2 * np.pi * f * time) for f, p in zip(HERTZ, POWERS, strict=True)
    )


def cued(signal, trials, sfreq=256, subject="1", marks=()):
    raw = mne.io.RawArray(
        1e-6 * signal[None], mne.create_info(["Fp1"], sfreq, "eeg"), verbose="error"
    )
    for mark in marks:
        raw.annotations.append(*mark)
    return CuedRecording(name="a", subject=subject, raw=raw, trials=trials)


def test_the_ten_features_of_known_powers():
    assert dict(zip(FEATURES, features(np.array(POWERS)), strict=True)) == pytest.approx(EXPECTED)


@pytest.mark.parametrize("sfreq", [128, 200, 500])
def test_tones_give_their_powers_whatever_the_rate_offset_drift_and_mains(sfreq):
    time = np.arange(60 * sfreq) / sfreq
    signal = tones(time) + 4200 + 5 * time + 30 * np.sin(2 * np.pi * 50 * time)
    recording = cued(signal, [Trial(onset, "x") for onset in (25, 30, 35)], sfreq)
    [person], _ = summarise([recording], Analysis(channels=["FP1"], conditions=["x"]))
    assert list(person.measures.values())[:15] == pytest.approx(
        [*POWERS, *EXPECTED.values()], rel=0.02
    )


def test_a_tone_on_an_edge_is_shared_equally_by_its_two_bands():
    power = band_power(np.sqrt(2) * np.sin(2 * np.pi * 8 * np.arange(5120) / 128), 128)
    assert power[:, 1280:-1280].mean(axis=1) == pytest.approx([0, 0.5, 0.5, 0, 0], abs=0.01)


def test_the_spectrogram_finds_a_burst_of_any_phase_and_keeps_its_power():
    time = np.arange(512) / 256
    burst = 4 * np.sin(2 * np.pi * 20 * time) * (abs(time - 1.25) <= 0.25)
    frequencies, times, density = spectrogram(np.array([burst, -burst]), 256)
    row, column = np.unravel_index(density.argmax(), density.shape)
    assert (frequencies[row], times[column]) == (20, 1.25)
    assert density[:, column].sum() * np.diff(frequencies)[0] == pytest.approx(8, rel=0.01)


@pytest.mark.parametrize("sfreq", [128, 500])
def test_a_grand_average_has_the_peak_and_counts_each_person_once(sfreq):
    def person(name, height, count):
        time, onsets = np.arange(70 * sfreq) / sfreq, 10 + 2 * np.arange(count)
        lags = (time[:, None] - onsets - 0.25) / 0.03
        wave = height * ((1 - lags**2) * np.exp(-(lags**2) / 2)).sum(axis=1)
        noise = np.random.default_rng(0).normal(0, 0.5, len(time))
        return cued(900 + wave + noise, [Trial(float(t), "go") for t in onsets], sfreq, name)

    found = grand_averages([person("a", 10, 20), person("b", 30, 4)], ["Fp1"])["go"]
    peak = found.mean[0].argmax()
    assert (found.people, found.times[peak]) == (2, pytest.approx(0.25, abs=0.005))
    assert (found.mean[0, peak], found.error[0, peak]) == pytest.approx((20, 10), abs=0.5)
    assert not grand_average([found.mean], found.times).error.any()


def test_epochs_keep_clear_of_edges_gaps_and_artefacts():
    signal = tones(np.arange(60 * 256) / 256)
    signal[20 * 256 + 50 : 20 * 256 + 80] += 400
    signal[30 * 256 :] += 3000  # the headset came back at another level
    signal[50 * 256 + 10] = np.nan
    trials = [Trial(onset, "x") for onset in (0.1, 10, 20, 29.1, 29.9, 30.3, 40, 50, 59.5, 900)]
    marks = [(30, 0, "EDGE boundary"), (40.2, 0.1, "BAD_blink")]
    epochs = cut_epochs(cued(signal, trials, marks=marks), ["Fp1"])
    assert [trial.onset for trial in epochs.trials] == [10, 29.1, 30.3]
    assert epochs.dropped == {"at an edge, gap or fault": 6, "over 150 µV": 1}
    with pytest.raises(InputError, match="lacks Pz"):
        cut_epochs(cued(signal, trials), ["Pz"])
    with pytest.raises(InputError, match="gamma band needs"):
        cut_epochs(cued(signal, trials, sfreq=64), ["Fp1"])


def test_exclusion_follows_the_paper():
    # The correct, plausible times have a mean of 0.6 and an SD of 0.158.
    table = [
        (0.4, True, "unusual reaction time"), (0.5, True, None), (0.6, None, None), (0.7, True, None),
        (0.8, True, "unusual reaction time"), (0.6, False, "wrong answer"), (None, None, "no response"),
        (16.0, True, "implausible reaction time"), (-0.2, True, "implausible reaction time"),
    ]  # fmt: skip
    trials = [Trial(n, "go", time, correct) for n, (time, correct, _) in enumerate(table)]
    assert exclusions([*trials, Trial(9, "no-go", None, True)]) == [
        *(row[2] for row in table),
        None,
    ]


@given(st.lists(st.tuples(st.none() | st.floats(0, 20), st.none() | st.booleans()), max_size=20))
def test_an_events_table_reads_back(tmp_path_factory, rows):
    trials = [Trial(n + 0.5, "go", t and round(t, 3), c) for n, (t, c) in enumerate(rows)]
    lines = [
        f"{t.onset}\tgo\t{t.response_time}\t{t.correct}".replace("None", "n/a") for t in trials
    ]
    path = tmp_path_factory.getbasetemp() / "events.tsv"
    path.write_text(
        "\n".join(["onset\ttrial_type\tresponse_time\tcorrect", *lines[::-1], *lines[:1]])
    )
    assert read_trials(path) == trials


def test_milliseconds_are_read_if_named_and_refused_if_not(tmp_path):
    (path := tmp_path / "events.tsv").write_text("Onset;Trial type;RT (ms)\n1,5;go;450\n", "utf-16")
    assert read_trials(path) == [Trial(1.5, "go", pytest.approx(0.45))]
    for text, why in (
        ("response_time\n1\t450", "cannot be seconds"),
        ("correct\n1\tmaybe", "line 2"),
    ):
        path.write_text("onset\t" + text)
        with pytest.raises(InputError, match=why):
            read_trials(path)


def test_spearman_of_a_table_worked_by_hand_and_with_ties():
    # The squared differences in rank sum to 4, so rho is 1 - 6 * 4 / (5 * 24).
    found = correlate(np.array([[20.0], [10], [90], [30], [1000]]), np.arange(5.0))
    assert found.rho == pytest.approx([0.8])
    assert found.corrected == pytest.approx([16 / 120], abs=0.01)  # the orders that reach it
    values = np.random.default_rng(0).integers(0, 6, (30, 4)).astype(float)
    found, expected = correlate(values[:, 1:], values[:, 0]), stats.spearmanr(values)
    assert found.rho == pytest.approx(expected.statistic[0, 1:])
    assert found.p == pytest.approx(expected.pvalue[0, 1:])


def test_a_search_through_noise_passes_alone_but_not_corrected():
    rng = np.random.default_rng(1)
    runs = [correlate(rng.normal(size=(20, 90)), rng.normal(size=20)) for _ in range(20)]
    assert sum(run.p.min() < 0.05 for run in runs) >= 18
    assert sum(run.corrected.min() < 0.05 for run in runs) <= 3


@given(st.integers(0, 1000), st.integers(2, 4), st.integers(1, 5))
def test_lda_from_the_sites_sums_is_scikit_learns(seed, classes, sites):
    rng = np.random.default_rng(seed)
    labels = np.r_[np.arange(classes), np.arange(classes), rng.integers(classes, size=30)]
    rows, homes = (
        rng.normal(size=(len(labels), 3)) + labels[:, None],
        rng.integers(sites, size=len(labels)),
    )
    parts = [class_sums(rows[homes == n], labels[homes == n], classes) for n in range(sites)]
    ours = fit_lda(*map(sum, zip(*parts, strict=True)))
    theirs = LinearDiscriminantAnalysis(solver="lsqr").fit(rows, labels)
    scores = rows @ ours.weights.T + ours.intercepts
    assert (scores if classes > 2 else scores[:, 1] - scores[:, 0]) == pytest.approx(
        theirs.decision_function(rows)
    )


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 1)), min_size=1), st.integers(0, 9))
def test_a_person_is_in_one_fold_and_folds_are_even(rows, seed):
    subjects, labels = np.array(rows).T
    folds = person_folds(subjects, labels, 10, seed)
    assert len(pairs := set(zip(subjects, folds, strict=True))) == len(set(subjects))
    assert np.ptp(np.bincount([fold for _, fold in pairs], minlength=10)) <= 1


def test_muse_cueing_onsets_fall_on_the_recordings_own_markers(real_data, tmp_path):
    first = next(muse.recordings(str(real_data / "muse-cueing")))
    marks = first.raw.annotations
    targets = marks.onset[np.isin(marks.description, ["11", "12", "21", "22"])]
    assert [trial.onset for trial in first.trials] == pytest.approx(targets, abs=0.002)
    assert {trial.condition for trial in first.trials} == {"valid", "invalid"}
    with pytest.raises(InputError, match="no muse-cueing files"):
        muse.recordings(str(tmp_path))
