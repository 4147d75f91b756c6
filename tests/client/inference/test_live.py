from dataclasses import replace

import mne
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from client.acquisition.stream import chunks_of, layout_of
from client.eeg.formats.read import read_raw
from client.eeg.marks import BREAK
from client.eeg.preprocess import piece_windows
from client.eeg.recording import Recording, Span
from client.eeg.window_plan import plan_windows
from client.inference.live import display as displays
from client.inference.live import session
from client.inference.live.predictor import Predictor, causal_predictions
from client.inference.live.windows import Windower
from client.learning.alignment import aligned_inputs, causal_inputs, whitener
from client.learning.training import predict
from fedeeg.errors import InputError
from models.file import SavedModel
from models.registry import build_model
from models.spec import ModelSpec
from models.weights import get_weights
from recordings import EPOC
from study.schema import SIGNAL_DEFAULTS, Signal

SIGNAL = Signal.model_validate(SIGNAL_DEFAULTS | {"channels": EPOC[:8]})


def noise(seconds, sfreq=250):
    return 4200 + np.random.default_rng(0).normal(0, 20, (len(EPOC), round(seconds * sfreq)))


def raw_of(microvolts, sfreq=250):
    info = mne.create_info(EPOC[: len(microvolts)], sfreq, "eeg")
    return mne.io.RawArray(microvolts * 1e-6, info, verbose="error")


def windows_of(raw, signal=SIGNAL, seconds=10):
    windower = Windower(layout_of(raw, "test"), signal)
    return [w for chunk in chunks_of(raw, "test", seconds=seconds) for w in windower.feed(chunk)]


def as_trained(raw, signal):
    recording = Recording(name="r", subject="s", raw=raw, spans=(Span(0, raw.duration, "a"),))
    plan = plan_windows(recording, signal)
    return np.concatenate(list(piece_windows(recording, plan.pieces[0], plan.channel_map, signal)))


@pytest.fixture(scope="module")
def saved():
    spec = ModelSpec(
        name="tangent",
        preset="linear",
        channels=tuple(EPOC[:8]),
        sfreq=128,
        n_times=256,
        classes=("a", "b"),
    )
    rng = torch.Generator().manual_seed(0)
    weights = {
        k: torch.randn(v.shape, generator=rng) / 8
        for k, v in get_weights(build_model(spec)).items()
    }
    return SavedModel(spec=spec, weights=weights, preprocessing=SIGNAL.model_dump())


@settings(max_examples=10)
@given(
    seconds=st.floats(0.02, 3),
    sfreq=st.sampled_from([100, 128, 173.61, 500]),
    step=st.sampled_from([1.0, 1.3, 4.0]),
)
def test_chunks_change_nothing_and_no_later_sample_is_used(seconds, sfreq, step):
    signal, data = SIGNAL.model_copy(update={"step": step}), noise(14, sfreq)
    data[1, round(3.2 * sfreq)] = np.nan
    whole = windows_of(raw_of(data, sfreq), signal, seconds=99)
    # The samples after the last window but one are never delivered.
    cut = windows_of(raw_of(data[:, : round(whole[-2].end * sfreq) + 1], sfreq), signal, seconds)
    assert [(w.onset, w.problem) for w in cut] == [(w.onset, w.problem) for w in whole[:-1]]
    assert cut[-1].signal.shape == (8, 256)
    for ours, theirs in zip(cut, whole, strict=False):
        np.testing.assert_array_equal(ours.signal, theirs.signal)


@pytest.mark.parametrize(
    "sfreq, band", [(128, [0.5, 40.0]), (500, [8.0, 30.0]), (100, "none"), (1000, "none")]
)
def test_windows_are_close_to_those_of_training(sfreq, band):
    signal, raw = SIGNAL.model_copy(update={"band": band}), raw_of(noise(8, sfreq), sfreq)
    live, trained = np.array([w.signal for w in windows_of(raw, signal)]), as_trained(raw, signal)
    assert live.shape == trained.shape
    assert np.linalg.norm((live - trained)[2:-2]) < 0.12 * np.linalg.norm(trained[2:-2])


def test_real_windows_are_close_to_those_of_training(real_data):
    raw = read_raw(real_data / "eegmat/Subject00_1.edf").crop(0, 30)
    signal = SIGNAL.model_copy(update={"channels": "F3 F4 C3 C4 O1 O2".split()})
    live, trained = np.array([w.signal for w in windows_of(raw, signal)]), as_trained(raw, signal)
    assert np.linalg.norm((live - trained)[4:-4]) < 0.15 * np.linalg.norm(trained[4:-4])


@pytest.mark.parametrize(
    "fault, value", [("missing samples", np.inf), ("flat", 4200), ("noisy", None)]
)
def test_a_fault_spoils_its_own_windows_and_leaves_no_trace(fault, value):
    data = noise(12)
    spoilt = data.copy()
    spoilt[2, 1250:1500] = value or np.random.default_rng(1).normal(0, 5000, 250)
    spoilt[13] = np.nan  # which the model does not use
    clean, found = windows_of(raw_of(data)), windows_of(raw_of(spoilt))
    assert {w.onset: w.problem for w in found if w.signal is None} == dict.fromkeys(
        (4, 5), f"Unusable: F3 ({fault})."
    )
    assert np.linalg.norm(found[6].signal - clean[6].signal) < 0.2 * np.linalg.norm(clean[6].signal)


def test_a_channel_that_stays_dead_is_interpolated_until_it_recovers():
    data = noise(24)
    data[1, 10 * 250 : 20 * 250] = 0
    found = windows_of(raw_of(data))
    story = "".join("x" if w.problem else "i" if w.interpolated == ["F7"] else "." for w in found)
    assert story == "." * 9 + "x" * 5 + "i" * 6 + "." * 3
    assert max(abs(w.signal).max() for w in found if w.signal is not None) < 150


@pytest.mark.parametrize(
    "scale, words", [(0, "flat"), (0.08, "on a head"), (1e-6, "--unit"), (1e3, "--unit")]
)
def test_an_implausible_signal_gets_no_prediction(saved, scale, words):
    found = list(causal_predictions(saved, raw_of(noise(4) * scale), "test"))
    assert [(p.probabilities, words in p.window.problem) for p in found] == [(None, True)] * 3


def test_no_window_crosses_a_gap_or_a_bad_stretch():
    raw = raw_of(noise(12)).set_annotations(
        mne.Annotations([3.5, 8], [0, 0.1], [BREAK, "BAD_cough"])
    )
    usable = [w.onset for w in windows_of(raw) if w.signal is not None]
    assert usable == [0, 1, 3.5, 4.5, 5.5, 8.5, 9.5]


@pytest.mark.parametrize(
    "channels, sfreq, words", [(4, 250, "lacks T7, P7"), (14, 64, "more than 80 Hz")]
)
def test_a_stream_that_cannot_fit_is_refused(saved, channels, sfreq, words):
    with pytest.raises(InputError, match=words):
        next(causal_predictions(saved, raw_of(noise(3)[:channels], sfreq), "test"))


def test_a_whitener_is_honoured_and_otherwise_alignment_runs(saved):
    raw, model = raw_of(noise(7)), saved.build()
    signals = np.array([w.signal for w in windows_of(raw)])
    own = whitener(model, signals[:2] * np.arange(1, 9)[:, None])
    for chosen, inputs in (
        (saved, causal_inputs(model, signals)),
        (replace(saved, whitener=own), aligned_inputs(model, signals, own)),
    ):
        found = [p.probabilities for p in causal_predictions(chosen, raw, "test")]
        np.testing.assert_allclose(found, predict(model, inputs), atol=1e-5)


def test_a_prediction_expires_even_if_nothing_says_so(saved, monkeypatch):
    board, now = displays.Display(1), displays.time.monotonic()
    board.show(next(causal_predictions(saved, raw_of(noise(3)), "test")), "test")
    assert board.snapshot()["probabilities"]
    monkeypatch.setattr(displays.time, "monotonic", lambda: now + 600)
    assert (board.snapshot()["state"], board.snapshot()["probabilities"]) == ("lost", None)


def test_a_backlog_is_logged_but_neither_shown_nor_published(saved):
    board, published, states = displays.Display(1), [], []
    made = session.predictions(
        chunks_of(raw_of(noise(7)), "test", seconds=1),
        Predictor(saved),
        board,
        publish=lambda probabilities, time: published.append(probabilities is not None),
        clock=lambda: 7.5,
        is_replay=False,
        say=print,
    )
    for _, prediction in made:
        assert prediction.probabilities is not None
        states.append(board.state)
    assert (states, published) == (["lost"] * 3 + ["ok"] * 3, [False] * 3 + [True] * 3)
