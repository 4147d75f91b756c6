"""Artefacts are planted in made-up EEG, and judged as a file, a stream and windows."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks import cleaning as planting
from client.acquisition.stream import chunks_of, layout_of
from client.eeg.cleaning import recording as whole
from client.eeg.cleaning.epochs import clean_epochs
from client.eeg.cleaning.losses import Loss, loss_warnings
from client.eeg.cleaning.mains import notches
from client.eeg.preprocess import piece_windows
from client.eeg.quality import survey
from client.eeg.recording import Recording, Span
from client.eeg.window_plan import plan_windows
from client.inference.live.windows import Windower
from recordings import CAP, EPOC, INSIGHT
from study.schema import SIGNAL_DEFAULTS, Signal


def background(names, seconds=30, sfreq=128):
    """12 µV that falls off with frequency, on Emotiv's offset."""
    hertz = np.fft.rfftfreq(n := round(seconds * sfreq), 1 / sfreq)
    white = np.fft.rfft(np.random.default_rng(0).normal(size=(len(names), n)))
    data = np.fft.irfft(white / np.maximum(hertz, 3), n)
    return 4200 + 12 * data / data.std()


def planted(names, kind, seconds=30, at=20.3):
    data, event = background(names, seconds), 12 * kind(names, np.random.default_rng(1))
    data[:, round(at * 128) :][:, : event.shape[1]] += event
    return data


def signal_of(names, **keys):
    return Signal.model_validate(SIGNAL_DEFAULTS | {"channels": names, "clean": True} | keys)


def recording_of(data, names, sfreq=128):
    raw = mne.io.RawArray(data * 1e-6, mne.create_info(names, sfreq, "eeg"), verbose="error")
    return Recording(name="a.edf", subject="s", raw=raw, spans=(Span(0, raw.duration, "a"),))


def plan_of(data, names, **keys):
    one = recording_of(data, names)
    return plan_windows(one, signal_of(names, **keys), survey(one.raw))


def streamed(data, names, sfreq=128, seconds=10, **keys):
    raw = recording_of(data, names, sfreq).raw
    windower = Windower(layout_of(raw, "a"), signal_of(names, **keys))
    return [w for chunk in chunks_of(raw, "a", seconds=seconds) for w in windower.feed(chunk)]


def as_epochs(data, names):
    windows = sliding_window_view(data, 256, axis=1)[:, ::128].swapaxes(0, 1)
    return clean_epochs(windows, signal_of(names))


@pytest.mark.parametrize("names", [INSIGHT, EPOC, CAP], ids=len)
@pytest.mark.parametrize("kind", [planting.blink, planting.muscle, planting.movement])
def test_an_artefact_drops_its_own_windows_by_every_way_in(names, kind):
    data = planted(names, kind)
    plan, live = plan_of(data, names), streamed(data, names)
    for dropped in ~plan.kept, [w.signal is None for w in live], as_epochs(data, names).reasons:
        assert {19, 20} <= set(np.flatnonzero(dropped)) <= {18, 19, 20, 21, 22}
    assert kind.__name__ in plan.dropped and live[20].problem.startswith("Unusable")
    assert plan_of(data, names, clean=False).kept.all()


@pytest.mark.parametrize("names", [INSIGHT, EPOC, CAP], ids=len)
@pytest.mark.parametrize("kind", [planting.spike_wave, planting.delta, planting.alpha])
def test_discharges_slowing_and_alpha_are_kept(names, kind):
    plan = plan_of(planted(names, kind), names)
    assert plan.kept.all() and not plan.warnings


def test_lasting_focal_slowing_and_alpha_make_no_channel_noisy():
    data, times = background(EPOC), np.arange(30 * 128) / 128
    data[EPOC.index("T7")] += 150 * np.sin(2 * np.pi * 2.5 * times)
    data[EPOC.index("O1")] += 120 * np.sin(2 * np.pi * 10 * times)
    plan = plan_of(data, EPOC)
    assert plan.kept.all() and not plan.warnings


def test_neither_labels_nor_gain_nor_chunks_change_what_is_dropped(monkeypatch):
    data = planted(EPOC, planting.blink)
    expected, one = plan_of(data, EPOC).kept, recording_of(data, EPOC)
    part = plan_windows(replace(one, spans=(Span(18, 5, "b"),)), signal_of(EPOC))
    assert np.array_equal(part.kept, expected[18:22])
    for ours, theirs in zip(streamed(data, EPOC, seconds=0.3), streamed(data, EPOC), strict=True):
        np.testing.assert_array_equal(ours.signal, theirs.signal)
    monkeypatch.setattr(whole, "CHUNK_VALUES", 3000)
    assert np.array_equal(plan_of(20 * data, EPOC).kept, expected)


def test_an_artefact_reaches_no_other_window_of_a_stream():
    data = planted(EPOC, planting.movement)
    after = [w.signal for w in streamed(data, EPOC)[20:] if w.signal is not None]
    assert len(after) > 4 and abs(np.array(after)).max() < 100


@pytest.mark.parametrize("fault", ["hiss", "loud", "weak"])
def test_a_noisy_channel_is_interpolated_by_every_way_in(fault):
    data = background(EPOC) - 4200
    hiss = np.random.default_rng(1).normal(0, 40, data.shape[1])
    data[2] = {"hiss": data[2] + hiss, "loud": 10 * data[2], "weak": data[2] / 12}[fault]
    plan = plan_of(data, EPOC)
    assert plan.warnings == ["Interpolated from their neighbours: F3 (noisy)."] and plan.kept.all()
    assert streamed(data, EPOC)[-1].interpolated == ["F3"]
    epochs = as_epochs(data, EPOC)
    assert epochs.replaced == 1 and 3 < epochs.signals[:, 2].std() < 30


def test_a_noisy_channel_that_cannot_be_interpolated_stays_with_a_warning():
    data = background(INSIGHT)
    data[2] *= 10
    plan = plan_of(data, INSIGHT)
    assert plan.kept.all() and "used all the same" in plan.warnings[0]
    last = streamed(data, INSIGHT)[-1]
    assert last.signal is not None and last.channels[2].fault == "noisy channel"


def test_a_channel_that_is_noisy_for_one_baseline_drops_that_stretch(monkeypatch):
    monkeypatch.setattr(whole, "MEMORY", 20)
    data = background(EPOC)
    data[2, 20 * 128 :] += np.random.default_rng(1).normal(0, 60, 10 * 128)
    plan = plan_of(data, EPOC)
    assert plan.kept[:18].all() and not plan.kept[19:].any() and not plan.warnings


def test_missing_and_flat_stretches_shape_no_baseline():
    data = planted(EPOC, planting.blink, seconds=60, at=50.3)
    data[0, : 25 * 128], data[-1, : 25 * 128] = np.nan, 4200
    assert set(plan_of(data, EPOC).dropped) == {"missing samples", "blink"}
    assert plan_of(data, EPOC).dropped["blink"] <= 4


@pytest.mark.parametrize("n_times", [40, 128, 300])
def test_a_short_recording_of_one_channel_can_be_cleaned(n_times):
    plan = plan_of(background(["Cz"])[:, :n_times], ["Cz"], reference="none", window=0.25, step=1.0)
    assert plan.kept.all() and len(plan.kept)


@pytest.mark.parametrize(("mains", "sfreq"), [(50, 128), (60, 500), (50.05, 250)])
def test_hum_is_removed_up_to_the_ends_of_a_file_and_of_a_live_window(mains, sfreq):
    data, keys = background(INSIGHT, 8, sfreq), {"band": "none", "reference": "none"}
    hum = 100 * np.sin(2 * np.pi * mains * np.arange(data.shape[1]) / sfreq + 1)

    def windows(samples):
        one, signal = recording_of(samples, INSIGHT, sfreq), signal_of(INSIGHT, **keys)
        plan = plan_windows(one, signal)
        [batch] = piece_windows(one, plan.pieces[0], plan.channel_map, signal)
        return np.array([batch, [w.signal for w in streamed(samples, INSIGHT, sfreq, **keys)]])

    assert (windows(data + hum) - windows(data)).std(axis=-1).max() < 6


def test_the_notches_follow_the_band():
    assert notches(signal_of(INSIGHT, band=[1.0, 25.0])) == []
    assert notches(signal_of(INSIGHT, clean=False)) == []
    assert notches(signal_of(INSIGHT, band=[1.0, 100.0], sfreq=256.0)) == [50, 60, 100, 120]


@pytest.mark.parametrize("names", [INSIGHT[:3], INSIGHT, EPOC], ids=len)
@pytest.mark.parametrize(("size", "gain"), [(1, 1000), (1, 100), (1, 0.001), (60, 0.001)])
def test_a_grossly_wrong_gain_is_dead_without_cleaning(names, size, gain):
    data = size * (background(names, 8) - 4200)
    data[1] *= gain
    assert list(survey(recording_of(data, names).raw).dead) == [names[1]]


def test_sound_channels_are_not_blamed_for_differing_from_broken_ones():
    data = background(EPOC, 8)
    data[:9] *= 100
    assert not set(survey(recording_of(data, EPOC).raw).dead) & set(EPOC[9:])


def people(label, *dropped, replaced=0, why="blink"):
    return [
        Loss(subject=f"{label}{i}", label=label, kept=100 - n, dropped={why: n}, replaced=replaced)
        for i, n in enumerate(dropped)
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("losses", "warning"),
    [
        (people("a", 0, 9, 4, 30, 2) + people("b", 3, 8, 20, 1, 5), None),
        (people("a", 0, 1, 2, 1, 0) + people("b", 6, 8, 7, 9, 5), "7% of their windows of b"),
        (people("a", 50) + people("b", 2), "50% of their windows of a"),
        (people("a", 50), None),
        (people("a", 30, 31) + people("b", 31, 30, why="muscle"), "of a for the reason 'blink'"),
        (people("a", *[0] * 5) + people("b", *[0] * 5, replaced=1), "Noisy channels would"),
        (people("a", 100, *[0] * 9) + people("b", 0, 0), "No window of a is left for 1 of its 10"),
    ],
)
def test_losses_that_would_predict_the_class_are_warned_of(losses, warning):
    assert [warning in text for text in loss_warnings(losses)] == [True] * bool(warning)
