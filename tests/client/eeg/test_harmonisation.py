from dataclasses import replace

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from client.eeg import preprocess
from client.eeg.channels import positions
from client.eeg.interpolation import map_channels
from client.eeg.marks import BREAK, INTERPOLATED, NO_CONTACT, Mark, to_annotations
from client.eeg.quality import survey
from client.eeg.recording import Recording, Span
from client.eeg.window_plan import plan_windows
from client.eeg.windows import concatenate, planned_windows
from fedeeg.errors import InputError
from recordings import CAP, EPOC, INSIGHT, eeg


def recording(data, names=INSIGHT, sfreq=128, marks=()):
    raw = mne.io.RawArray(data * 1e-6, mne.create_info(names, sfreq, "eeg"), verbose="error")
    raw.set_annotations(to_annotations(marks, sfreq))
    return Recording(name="a.csv", subject="s", raw=raw, spans=(Span(0, raw.duration, "rest"),))


@pytest.fixture(scope="module")
def cut(make_study):
    def cut(one, **signal):
        study = make_study(signal={"channels": INSIGHT, **signal})
        plan = plan_windows(one, study.signal, survey(one.raw))
        return plan, concatenate(list(planned_windows(one, plan, study)))

    return cut


def test_each_fault_drops_the_windows_that_touch_it_and_is_counted(cut):
    data = eeg(6, 128 * 40)
    data[0, 128 * 5 : 128 * 6] = 4200
    data[1, 128 * 10 + 9 : 128 * 10 + 30] = 8400
    data[2, 128 * 15 + 3] = np.nan
    data[5, : 128 * 9] = 0  # a channel that the study does not use
    marks = [
        Mark(128 * 20 + 5, 0, BREAK),
        Mark(128 * 25, 1, INTERPOLATED),
        Mark(128 * 30, 9, NO_CONTACT, channel="T8"),
    ]
    plan, windows = cut(recording(data, [*INSIGHT, "Cz"], marks=marks))
    reasons = [
        "flat",
        "clipped",
        "missing samples",
        "across a gap or pause",
        "interpolated by the headset",
        "out of contact",
    ]
    assert plan.dropped == dict.fromkeys(reasons, 2)
    assert (windows.starts // 128).tolist() == [
        s for s in range(39) if s < 4 or s > 30 or 0 < s % 5 < 4
    ]
    assert abs(windows.signals).max() < 100


@given(
    st.integers(700, 3000), st.sampled_from([0.5, 2.0, 3.0]), st.sampled_from([BREAK, INTERPOLATED])
)
def test_no_filter_or_window_crosses_a_break_or_fault(cut, at, step, label):
    quiet, marks = eeg(5, 4000), [Mark(at, int(label != BREAK), label)]
    loud = np.where(np.arange(4000) < at, quiet, eeg(5, 4000, seed=1) - 3000)
    first, second = (
        cut(recording(data, sfreq=250, marks=marks), step=step)[1] for data in (quiet, loud)
    )
    before = first.starts / 128 < at / 250
    assert before.any()
    assert np.array_equal(first.signals[before], second.signals[before])


@pytest.mark.parametrize("sfreq", [128, 173.61, 1000])
def test_filtering_in_parts_equals_filtering_at_once(cut, monkeypatch, sfreq):
    long = recording(eeg(5, int(300 * sfreq)), sfreq=sfreq)
    whole = cut(long)[1]
    monkeypatch.setattr(preprocess, "CHUNK_VALUES", 1000)
    parts = cut(long)[1]
    assert np.array_equal(parts.starts, whole.starts)
    np.testing.assert_allclose(parts.signals, whole.signals, atol=1e-3)


def test_a_smooth_field_is_recovered_at_a_dead_and_a_missing_electrode(cut):
    field = np.array([positions()[name] for name in CAP]) @ (eeg(3, 1280) - 4200)
    study = {"channels": ["F3", "Fz", "F4", "C3", "Cz", "C4", "P3", "Pz"]}
    truth = cut(recording(field, CAP), **study)[1]
    field[CAP.index("Pz")] = 0
    kept = [n for n, name in enumerate(CAP) if name != "C3"]
    plan, mended = cut(recording(field[kept], [CAP[n] for n in kept]), **study)
    assert plan.channel_map.interpolated == ["C3", "Pz"]
    assert (mended.signals - truth.signals).std() < 0.05 * truth.signals.std()


def test_past_the_limit_the_site_is_told_what_is_missing(make_study):
    signal = make_study(signal={"channels": INSIGHT}).signal
    assert map_channels("a.edf", EPOC, {}, signal).interpolated == ["Pz"]
    with pytest.raises(InputError, match=r"a\.edf lacks T7 \(flat\), Pz .* At most 1 of 5"):
        map_channels("a.edf", EPOC, {"T7": "flat"}, signal)
    with pytest.raises(InputError, match="too little near Pz"):
        map_channels("a.csv", ["AF3", "T7", "T8", "AF4"], {}, signal)


@pytest.mark.parametrize(
    ("gain", "warning"),
    [
        (1, None),
        (1e-6, "unit error"),
        (1e-3, "unit error"),
        (1e3, "unit error"),
        (0.1, "on a head"),
    ],
)
def test_an_implausible_amplitude_is_reported(gain, warning):
    warnings = survey(recording(gain * eeg(5, 1280)).raw).warnings
    assert [warning in text for text in warnings] == [True] * bool(warning)


def test_the_survey_in_chunks_gives_the_exact_standard_deviation(monkeypatch):
    monkeypatch.setattr("client.eeg.quality.CHUNK_VALUES", 700)
    data = eeg(5, 1301) + np.arange(1301)
    assert survey(recording(data).raw).std_uv == pytest.approx(data.std(axis=1))


def test_a_span_shorter_than_a_window_is_counted(cut):
    plan, windows = cut(
        replace(recording(eeg(5, 1280)), spans=(Span(0, 1.9, "rest"), Span(3, 2, "task")))
    )
    assert (plan.dropped, windows.starts.tolist()) == ({"shorter than a window": 1}, [384])
