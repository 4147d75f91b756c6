"""What marker streams sent during a recording, and their rows of its events table."""

import re
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable

from client.acquisition.lsl.markers import is_echo
from client.acquisition.recorder.events import Cells
from client.acquisition.recorder.timeline import Timeline
from client.acquisition.stream import Marker
from client.eeg.formats.bids import FORMULA
from fedeeg.aliases import Say
from fedeeg.errors import abridge

_MOST, _MOST_SIGNS = 80_000, 6_000_000  # with more, the table would pass the reader's limits
_TOLD = 20  # different markers


class MarkerLog:
    def __init__(self, take: Callable[[], list[Marker]] = list, say: Say = print) -> None:
        """`take` gives the markers that have arrived since it was last called."""
        self._take, self._say, self._signs = take, say, 0
        self._sent: list[Marker] = []
        self._triggers: dict[str, list[Marker]] = defaultdict(list)
        self._told: set[str] = set()
        self._left_out = 0

    def hear(self, triggers: Iterable[Marker] = ()) -> None:
        """`triggers` are the next from the EEG's own channels, which the recording holds anyway."""
        for trigger in triggers:
            self._triggers[trigger.text].append(trigger)
            self._tell(trigger)
        for marker in self._take():
            self._signs += len(marker.text)
            if len(self._sent) < _MOST and self._signs < _MOST_SIGNS:
                self._sent.append(marker)
                self._tell(marker)
                continue
            if not self._left_out:
                self._say(
                    "Warning: the table of events is full, so no more markers are saved. Start a "
                    "new recording, and name only the streams that you need with --markers."
                )
            self._left_out += 1

    def _tell(self, marker: Marker) -> None:
        if len(self._told) < _TOLD and marker.text not in self._told:
            self._told.add(marker.text)
            self._say(f"The first marker {marker.shown[:80]!r} has arrived.")

    def _without_echoes(self) -> list[Marker]:
        def has_twin(marker: Marker) -> bool:
            triggers = self._triggers.get(marker.text, [])
            at = bisect_left(triggers, marker)
            return any(is_echo(marker, twin) for twin in triggers[max(at - 1, 0) : at + 1])

        return sorted((m for m in self._sent if not has_twin(m)), key=lambda marker: marker.time)

    @property
    def summary(self) -> str:
        """Empty if there were none."""
        counts = Counter(marker.text for marker in self._without_echoes())
        counts.update({code: len(found) for code, found in self._triggers.items()})
        listed = abridge((f"{Marker(0, t).shown[:80]!r} × {n}" for t, n in counts.most_common()), 8)
        lost = f" {self._left_out:,} more did not fit." * bool(self._left_out)
        return f"Markers: {listed}.{lost}" if counts else ""

    def rows(self, timeline: Timeline, *, sfreq: float, zero: float, prefix: str) -> list[Cells]:
        """A marker without a sample may still start a class. So the last of each text in a gap
        moves to the gap's end, each to a sample of its own, which keeps their order.
        """
        markers = self._without_echoes()
        places = [(timeline.next_sample(m.time), timeline.sample(m.time) is None) for m in markers]
        last = {(place, m.text): m for m, place in zip(markers, places, strict=True)}
        rows, earliest = [], 0
        for marker, place in zip(markers, places, strict=True):
            row = {
                "trial_type": _cell(prefix + marker.text),
                "clock_onset": f"{marker.time - zero:.4f}",
                "clock_duration": "0",
            }
            sample, is_in_gap = max(place[0], earliest), place[1]
            if sample < len(timeline.times) and not (
                is_in_gap and last[place, marker.text] is not marker
            ):
                row |= {"onset": f"{sample / sfreq:.6f}", "duration": "0"}
                earliest = sample + is_in_gap
            rows.append(row)
        return rows


def _cell(text: str) -> str:
    """A spreadsheet would run what starts like a formula. The reader takes the apostrophe off."""
    if FORMULA.match(text) and not re.fullmatch(r"[-+][\d.]+", text):
        text = f"'{text}"
    return '"{}"'.format(text.replace('"', '""')) if re.search('[",;|]', text) else text
