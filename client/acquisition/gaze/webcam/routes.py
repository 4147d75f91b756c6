"""What the recorder's page gets for its webcam: the face model, a worker to run it, and answers."""

from pathlib import Path

from starlette.requests import Request
from starlette.responses import Response

from client.acquisition.gaze.webcam.calibration import LANDMARKS, POINTS
from client.acquisition.gaze.webcam.face_model import CHECKSUMS, Files
from client.acquisition.gaze.webcam.tracker import Tracker
from fedeeg.pages.local import HEADERS, Respond, answered

NAME = "webcam"  # as `--gaze` has it
PLAN = {"files": [*CHECKSUMS], "landmarks": LANDMARKS, "points": POINTS}

# A worker obeys the policy that comes with its script. This one may evaluate code, which the model
# needs and no page may, and it can reach no address, not even ours: the page hands it the model.
_CONFINED = (
    "default-src 'none'; script-src blob: 'unsafe-eval'; connect-src blob:; worker-src 'none'"
)


def routes(tracker: Tracker, model: Files) -> Respond:
    worker = Path(__file__).with_name("face.js").read_bytes()

    async def respond(request: Request, name: str) -> Response | None:
        if request.method == "POST":
            # A slow disk or terminal must not hold up the answers that the protocol needs.
            is_ours = name == "gaze"
            return await answered(request, tracker.answer, may_block=True) if is_ours else None
        if name == "face.js":
            headers = HEADERS | {"content-security-policy": _CONFINED}
            return Response(worker, 200, headers, "text/javascript")
        if name in model:  # with `nosniff`, no page can run it as a script
            return Response(model[name], 200, HEADERS, "application/octet-stream")
        return None

    return respond
