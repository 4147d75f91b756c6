import mne
import numpy as np
import pytest

from client.eeg.recording import Recording, Span
from client.eeg.windows import cut_windows
from fedeeg.errors import InputError

TIME = np.arange(20_000) / 500
SPANS = (Span(0, 20, "rest"), Span(20, 20, "task"))


@pytest.fixture
def cut(make_study):
    def cut(microvolts, **signal):
        info = mne.create_info(["ECG", "Cz", "T7"], 500, "eeg")
        raw = mne.io.RawArray(np.array(microvolts) * 1e-6, info, verbose="error")
        study = make_study(signal={"channels": ["T3", "CZ"], **signal})
        return cut_windows([Recording(name="a.edf", subject="007", raw=raw, spans=SPANS)], study)

    return cut


def sine(hertz, time=TIME):
    return np.sin(2 * np.pi * hertz * time)


def test_picks_filters_references_and_resamples(cut):
    common, hum = 30 * sine(7), 20 * sine(100) + 4200
    windows = cut([900 * sine(5), common, common + 40 * sine(10.3) + hum])
    assert windows.signals.shape == (38, 2, 256)
    assert windows.labels.tolist() == [0] * 19 + [1] * 19
    assert windows.starts.tolist() == [128 * s for s in (*range(19), *range(20, 39))]
    assert set(windows.subjects) == {"007"}
    for index in (9, 28):
        expected = 20 * sine(10.3, (windows.starts[index] + np.arange(256)) / 128)
        np.testing.assert_allclose(windows.signals[index], [expected, -expected], atol=0.3)


def test_no_filter_carries_signal_across_a_spans_edge(cut):
    quiet = np.random.default_rng(0).normal(0, 10, (3, len(TIME)))
    loud = quiet * np.where(TIME < 20, 1, 1000)
    assert np.array_equal(cut(quiet).signals[:19], cut(loud).signals[:19])


@pytest.mark.parametrize(
    ("value", "signal", "message"),
    [
        (sine(9), {"channels": ["Cz", "Pz"]}, "lacks Pz"),
        (sine(9), {"window": 30, "step": 30}, "less than one window"),
        (sine(9), {"sfreq": 1000, "band": [1, 300]}, "nothing above 250 Hz"),
        (TIME * 0, {}, "flat"),
        (TIME * np.nan, {}, "not numbers"),
    ],
)
def test_an_unusable_recording_is_named(cut, value, signal, message):
    with pytest.raises(InputError, match=rf"a\.edf.*{message}"):
        cut([value] * 3, **signal)
