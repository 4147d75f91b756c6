"""The streams on which amplifiers and stimulus programs send markers, on this machine's clock."""

import re
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from client.acquisition.lsl.inlet import CONNECT, OTHER_CLOCK, POLL, SEARCH
from client.acquisition.stream import Marker
from client.eeg.formats.signals import IDLE, role
from fedeeg.aliases import Say
from fedeeg.text import CODE_PAGE, fold, tidy

# Brain Products' connectors send every change of the trigger lines, so their return to 0 too.
# From any other program, 0 may be a class.
_AMPLIFIER = re.compile(r"(liveamp|actichamp|brainamp).*(markers|trigger).*")
_PULSE_TRAIN = "-stesync"  # a LiveAmp's own clock, which marks no event
_LONGEST_TEXT, _MOST_WAITING = 1000, 100_000
_ECHO, _REMEMBERED = 0.05, 200  # seconds, and markers


class Echoes:
    """A connector can send each trigger twice: in a channel of the EEG, and on a marker stream."""

    def __init__(self) -> None:
        self._unpaired = deque[Marker](maxlen=_REMEMBERED), deque[Marker](maxlen=_REMEMBERED)

    def merge(self, triggers: Iterable[Marker], sent: Iterable[Marker]) -> list[Marker]:
        """The next of both kinds in order of time, and of a pair only the one that came first."""
        new, sides = [], self._unpaired
        for markers, own, others in ((triggers, *sides), (sent, *sides[::-1])):
            for marker in markers:
                if twin := next((other for other in others if is_echo(marker, other)), None):
                    others.remove(twin)
                else:
                    own.append(marker)
                    new.append(marker)
        return sorted(new, key=lambda marker: marker.time)


def is_echo(one: Marker, other: Marker) -> bool:
    return one.text == other.text and abs(one.time - other.time) <= _ECHO


class Listener:
    """Each stream has a thread, so that neither a search nor a silence holds up the EEG."""

    def __init__(self, lsl: Any, names: Sequence[str], say: Say) -> None:
        self._lsl, self._names, self._say = lsl, {fold(name): name for name in names}, say
        self._waiting: deque[Marker] = deque(maxlen=_MOST_WAITING)
        self._opened: set[str] = set()  # names and ids
        self.stop = threading.Event()

    def take(self) -> list[Marker]:
        """What has arrived since the last call."""
        return [self._waiting.popleft() for _ in range(len(self._waiting))]

    @property
    def missing(self) -> list[str]:
        """The streams that were asked for by name, and never found."""
        return [name for folded, name in self._names.items() if folded not in self._opened]

    def search(self) -> None:
        readers: dict[str, threading.Thread] = {}
        while not self.stop.is_set():
            streams = self._lsl.resolve_streams(SEARCH)
            readers = {uid: reader for uid, reader in readers.items() if reader.is_alive()}
            for stream in filter(self._is_wanted, streams):
                if stream.uid() not in readers and not self.stop.is_set():
                    reader = threading.Thread(target=self._read, args=[stream], daemon=True)
                    readers[stream.uid()] = reader
                    reader.start()
        for reader in readers.values():
            reader.join()

    def _is_wanted(self, stream: Any) -> bool:
        name, kind = fold(stream.name()), fold(stream.type())
        if self._names:
            return kind != "eeg" and bool({name, fold(stream.source_id())} & self._names.keys())
        is_text = stream.channel_format() == self._lsl.cf_string and not stream.nominal_srate()
        return (is_text or kind in ("markers", "marker")) and not name.endswith(_PULSE_TRAIN)

    def _read(self, stream: Any) -> None:
        name, sfreq = tidy(stream.name()), stream.nominal_srate()
        idle = IDLE if _AMPLIFIER.fullmatch(fold(name)) else ()
        held, by_arrival = Marker(0, ""), None
        for text, stamp, arrival in self._samples(stream):
            if by_arrival is None and (by_arrival := not abs(arrival - stamp) < OTHER_CLOCK):
                self._say(
                    f"Warning: the stamps of {name} are not on LSL's clock, so its markers are "
                    "timed by their arrival."
                )
            marker = Marker(arrival if by_arrival else stamp, text)
            # A stream with a sampling rate repeats its state in every sample.
            is_held = sfreq and text == held.text and marker.time < held.time + 10 / sfreq
            if text not in ("", *idle) and not is_held:
                self._waiting.append(marker)
            held = marker

    def _samples(self, stream: Any) -> Iterator[tuple[str, float, float]]:
        """Each one's text, stamp and arrival, by this machine's clock, until the stream is lost."""
        lsl, name = self._lsl, tidy(stream.name())
        inlet = lsl.StreamInlet(stream, recover=False, as_numpy=True)
        failures, correction, pending = (lsl.util.LostError, lsl.util.TimeoutError), None, []
        with suppress(*failures):  # the search takes it up again
            channels = _value_channels(inlet.info(CONNECT))
            inlet.open_stream(CONNECT)
            while not self.stop.is_set() or inlet.samples_available():
                values, stamp = inlet.pull_sample(POLL)
                if values is not None:
                    pending.append((_text(values[channels]), stamp, lsl.local_clock()))
                # The first estimate takes a while, in which markers must be taken in already.
                with suppress(*failures):
                    is_first, correction = correction is None, inlet.time_correction(0)
                    if is_first:
                        self._opened |= {fold(name), fold(stream.source_id())}
                        self._say(f"Listening to the marker stream {name}.")
                if correction is not None:
                    yield from ((text, at + correction, came) for text, at, came in pending)
                    pending.clear()
        inlet.close_stream()
        if correction is not None and not self.stop.is_set():
            self._say(f"The marker stream {name} has ended.")


def _value_channels(info: Any) -> list[int]:
    """All, except in the form that EmotivPRO takes, where two of three hold times."""
    channel, labels = info.desc().child("channels").child("channel"), []
    for _ in range(info.channel_count()):
        labels.append(role(channel.child_value("label")))
        channel = channel.next_sibling("channel")
    return [labels.index("markervalue")] if "markervalue" in labels else list(range(len(labels)))


def _text(values: Iterable[Any]) -> str:
    def word(value: Any) -> str:
        if isinstance(value, bytes):
            return value.decode(errors=CODE_PAGE)
        return str(value).removesuffix(".0").replace("nan", "")

    return tidy(" ".join(map(word, values)))[:_LONGEST_TEXT]


@contextmanager
def listening(lsl: Any, names: Sequence[str], say: Say) -> Iterator[Listener]:
    """To the named streams, or else to every one of markers, also those that start later."""
    listener = Listener(lsl, names, say)
    thread = threading.Thread(target=listener.search, daemon=True)
    thread.start()
    try:
        yield listener
    finally:
        listener.stop.set()
        thread.join(10)
        for name in listener.missing:
            say(f"Warning: the marker stream {name} was never found. Check its name.")
