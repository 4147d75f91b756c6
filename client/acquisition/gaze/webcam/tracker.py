"""What the page reports of its webcam, turned into saved gaze and into words for the user."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from client.acquisition.gaze.samples import WEBCAM_COLUMNS, GazeFile
from client.acquisition.gaze.trials import RADIUS, WEBCAM_HOLD
from client.acquisition.gaze.webcam.calibration import LANDMARKS, Calibration, calibrate
from fedeeg.aliases import Say

_TROUBLES = {
    "starting": "The camera and the face model are starting. Allow the camera if the browser asks.",
    "missing": "No camera was found. Plug one in, and try again.",
    "refused": "The camera was refused. Allow it beside the browser's address, and try again.",
    "busy": "The camera could not be opened. Close other programs that use it, and try again.",
    "stopped": "The camera has stopped. Check its cable, and try again.",
    "model": "The face model cannot run in this browser. It needs a recent one, with WebGL on.",
}
_RECENT = 2.0  # seconds for which a fault must last, so that a blink or a nod is none
_SLOW = 4  # pictures a second
_SILENT = 5.0  # seconds

Pixel = Annotated[float, Field(ge=-1e5, le=1e5)]
Face = Annotated[
    list[tuple[Pixel, Pixel]], Field(min_length=len(LANDMARKS), max_length=len(LANDMARKS))
]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Sample(_Strict):
    time: float  # when the picture was taken, on the stream's clock
    face: Face | None


class Looks(_Strict):
    faces: list[list[Face]]  # at each point of the calibration
    aspect: float = Field(gt=0.1, lt=10)


class Report(_Strict):
    """It has no room for a picture."""

    opened: bool = False  # anew, and perhaps another camera or screen
    trouble: Literal["", "starting", "missing", "refused", "busy", "stopped", "model"] = ""
    samples: list[Sample] = []
    looks: Looks | None = None


@dataclass(frozen=True)
class _Seen:
    time: float
    has_face: bool
    in_place: bool


class Tracker:
    """`target` gives the file for the gaze, and when the protocol began, once it has."""

    def __init__(
        self, target: Callable[[], tuple[Path, float] | None], clock: Callable[[], float], say: Say
    ) -> None:
        self._file, self._clock, self._say = GazeFile(target, WEBCAM_COLUMNS), clock, say
        self._calibration: Calibration | None = None
        self._recent: deque[_Seen] = deque(maxlen=30)
        self._since, self._said, self._unsaved = clock(), "", ""
        self._lock = threading.Lock()

    def answer(self, message: bytes) -> dict[str, Any]:
        with self._lock:
            return self._answer(Report.model_validate_json(message))

    def _answer(self, report: Report) -> dict[str, Any]:
        if report.opened:
            self._calibration = None
        if report.looks:
            faces = [_landmarks(faces) for faces in report.looks.faces]
            self._calibration = calibrate(faces, report.looks.aspect)
            self._say(f"Webcam: {self._check()}")
        if report.samples:
            self._take(report.samples)
        if report.trouble:
            self._recent.clear()
            self._since = self._clock()
        trouble = _TROUBLES.get(report.trouble) or self._unsaved or self._fault()
        if trouble != self._said:
            self._said = trouble
            self._say(f"Webcam: {trouble or 'The face is in view.'}")
        error = self._calibration.error if self._calibration else None
        return {
            "trouble": trouble,
            "rate": self._rate(),
            "check": self._check(),
            "calibrated": error is not None,
            "usable": error is not None and error <= RADIUS,
        }

    def _take(self, samples: Sequence[Sample]) -> None:
        times, in_place = [sample.time for sample in samples], [True] * len(samples)
        if self._calibration:
            gaze = self._calibration.locate(_landmarks([sample.face for sample in samples]))
            in_place = np.isfinite(gaze[:, 2]).tolist()
            try:
                self._file.append(np.array(times), gaze)
                self._unsaved = ""
            except OSError as error:  # the EEG is worth recording without it
                self._unsaved = f"The gaze cannot be saved: {error}"
        self._recent += map(_Seen, times, [bool(sample.face) for sample in samples], in_place)
        self._since = self._clock()

    def _rate(self) -> float | None:
        """Pictures a second, once there have been enough to tell."""
        if len(self._recent) < 4:
            return None
        return 1 / max(float(np.median(np.diff([seen.time for seen in self._recent]))), 1e-3)

    def _fault(self) -> str:
        if self._clock() - self._since > _SILENT:
            return "No pictures are arriving. The page is hidden, or the camera or computer stalls."
        if not self._recent:
            return _TROUBLES["starting"]
        lately = [seen for seen in self._recent if seen.time >= self._recent[-1].time - _RECENT]
        if not any(seen.has_face for seen in lately):
            return "No face is in view. Face the camera, with light from the front."
        if not any(seen.in_place for seen in lately):
            return "The head has moved since the calibration. Sit as before, or calibrate again."
        was_slow = "too slow" in self._said  # a rate at the limit must not fill the log
        if (rate := self._rate()) and rate < _SLOW + was_slow:
            loss = "to judge the gaze" if rate * WEBCAM_HOLD < 0.5 else "to catch short glances"
            return f"This computer is too slow {loss}. Close other programs."
        return ""

    def _check(self) -> str:
        if self._calibration is None:
            return "Not calibrated, so no gaze is recorded."
        error = self._calibration.error
        start = f"The check found an error of {error:.1%} of the screen's height."
        if error <= RADIUS:
            return f"{start} The verdict on a fixation allows for it."
        return (
            f"{start} That is too coarse for a verdict, which needs {RADIUS:.0%} or less. "
            "Sit nearer, keep the head still, and calibrate again."
        )


def _landmarks(faces: Sequence[Face | None]) -> np.ndarray:
    nobody = np.full((len(LANDMARKS), 2), np.nan)
    return np.array([face or nobody for face in faces], float).reshape(-1, *nobody.shape)
