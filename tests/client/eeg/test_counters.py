"""One rule for sample counters, and what a trigger rests at, in every kind of file."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import recordings as files
from client.eeg.formats.clock import CounterWatch, counter_gaps
from recordings import breaks, events, read

N = np.arange(3000)
COUNTERS = {
    "Emotiv": (N + 50) % 128,
    "a byte": N % 256,
    "from one": N % 250 + 1,
    "endless": N + 70_000,
    "into single precision's limit": np.float32(N + 2**24 - 1000),
    "far past it": np.float32(N + 2**25),
    "past it, in double precision": N + 2**26 + 0.0,
    "16 bits": (N + 65_000) % 2**16,
    "signed": (N + 2**31 - 1000).astype(np.int32),
    "32 bits": (N + 2**32 - 1000) % 2**32,
}


@given(
    st.sampled_from(sorted(COUNTERS)),
    st.integers(300, 2900),
    st.sampled_from([0, 8, 40]),
    st.lists(st.integers(1, 2900), max_size=20),
)
def test_files_and_streams_find_the_same_loss_and_no_other(name, at, lost, cuts):
    counter = np.delete(COUNTERS[name], range(at, at + lost)).astype(float)
    watch, edges = CounterWatch(), sorted({0, *cuts, len(counter)})
    parts = [a + gap for a, b in itertools.pairwise(edges) for gap in watch.gaps(counter[a:b])]
    assert counter_gaps(counter) == parts == [at] * bool(lost)


@pytest.mark.parametrize(
    "counter, gaps",
    [
        (np.delete(COUNTERS["past it, in double precision"], 500), [500]),
        (np.float32(np.delete(N + 2**24, [500, 501, 502])), [500]),
        (np.float32((N + 2**32 - 1000) % 2**32), []),
        (np.r_[N[:2000], N[:900]], [2000]),  # a restart
        (np.r_[N[:500], np.nan, N[501:]], [500, 501]),
        (np.r_[N[:500], np.inf, N[501:]], [500, 501]),
        (0 * N, []),
        (N[:1], []),
    ],
)
def test_counters_at_their_limits(counter, gaps):
    assert counter_gaps(counter.astype(float)) == gaps


def written(folder, kind, **signals):
    columns = dict(zip(["Cz", "Pz"], files.eeg(2, 1280), strict=True)) | signals
    if kind == "csv":
        files.table(folder / "a.csv", {"time": np.arange(1280) / 128} | columns)
    else:
        files.brainvision(folder / "a.vhdr", np.array([*columns.values()]), list(columns))
    return read(folder / f"a.{kind}")[0]


@pytest.mark.parametrize("kind", ["csv", "vhdr"])
@pytest.mark.parametrize(
    "name", ["triggerStream", "DeviceTrigger", "STETriggerIn", "Markers", "HardwareMarker"]
)
@pytest.mark.parametrize("idle", [0, -1])
def test_a_file_saved_from_a_stream_has_its_triggers_and_breaks(tmp_path, kind, name, idle):
    signals = {
        name: files.spikes(1280, {100: 7, 101: 0, 700: 255}, idle),
        "SampleCounter": np.r_[0:600, 610:1290],
        "STESync": np.arange(1280) // 8 % 2,
    }
    raw = written(tmp_path, kind, **signals)
    assert (events(raw), breaks(raw)) == ([(100, 0, "7"), (700, 0, "255")], [600])


def test_minus_one_is_a_marker_where_the_signal_does_not_rest_at_it(tmp_path):
    raw = written(tmp_path, "csv", marker=np.repeat([1, -1], 640))
    assert events(raw) == [(0, 640, "1"), (640, 640, "-1")]
