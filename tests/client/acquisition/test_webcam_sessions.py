"""The real face model in Chromium, before a drawn person."""

import json
import time

import numpy as np
import pytest

from client.dataset.folder import open_folder
from client.dataset.review import review_site
from parties import until
from rig import Headset, chromium
from webcam import Camera, require_face_model

# In the face model's place, a script that tries each way to the recorder's own port.
PROBE = """
const own = new URL("page.css", location).href;
const probe = `
  const ways = {
    eval: () => eval("1"),
    fetch: () => fetch("${own}"),
    request() { const r = new XMLHttpRequest(); r.open("GET", "${own}", false); r.send(); },
    script: () => importScripts(new URL("face.js", "${own}")),
    worker: () => new Promise((opened, refused) => Object.assign(
      new Worker(URL.createObjectURL(new Blob(["postMessage(1)"]))), { onmessage: opened, onerror: refused })),
    peer: () => RTCPeerConnection,
  };
  const tries = Object.entries(ways).map(async ([name, way]) => (await way(), name));
  Promise.allSettled(tries).then((all) => postMessage({ open: all.flatMap((one) => one.value ?? []) }));
`;
const worker = new Worker("face.js");
worker.onmessage = ({ data }) => (window.ways ??= data.open);
worker.postMessage({ files: [["face_mesh.js", probe]] });
"""
BODIES = """
window.bodies = [];
const send = fetch;
window.fetch = (address, options) => (bodies.push(options?.body ?? ""), send(address, options));
"""
SCENE = "stage.hidden ? 'desk' : !distractors.hidden ? 'dots' : ring.hidden ? 'rest' : 'ring'"
CORNERS = (0.15, 0.2), (0.85, 0.8), (0.85, 0.2), (0.15, 0.8)


@pytest.fixture
def recorder(rig, tmp_path):
    require_face_model()
    rig.plug(Headset())
    options = "--subject", 7, "--seconds", 4, "--gaze", "webcam"
    return rig.run("record", "troxler", tmp_path / "site", *options)


def shows(browser, recorder, words):
    until(lambda: words in browser.text("camera") and words in recorder.said())


def permit(browser, setting):
    browser.call("Browser.setPermission", permission={"name": "camera"}, setting=setting)


def go_on(browser):
    if browser.js("stage.hidden && start.ariaDisabled == 'false'"):
        browser.press(" ")


def test_from_calibration_to_the_heat_map(rig, recorder, tmp_path):
    camera = Camera(tmp_path / "camera.y4m")
    browser = rig.enter_context(chromium(tmp_path / "profile", *camera.flags))
    permit(browser, "denied")
    browser.open(recorder.address())
    browser.js(BODIES)
    shows(browser, recorder, "The camera was refused")
    permit(browser, "granted")
    camera.show(None)
    browser.press("c")
    shows(browser, recorder, "No face is in view")
    assert "without gaze" in browser.text("start")
    camera.show((0.5, 0.5))
    camera.calibrate(browser)
    assert "without gaze" not in browser.text("start")

    def take_part():
        """The eyes wander about the ring, and the camera fails among the dots."""
        scene = browser.js(SCENE)
        camera.show(CORNERS[int(time.monotonic()) % 4] if scene == "ring" else (0.5, 0.5))
        if scene == "dots":
            browser.js("preview.srcObject?.getTracks()[0].dispatchEvent(new Event('ended'))")
        go_on(browser)
        return "Finished" in browser.text("status")

    for corner in CORNERS:
        camera.picture(corner)
    until(take_part)
    assert recorder.wait(120) == 0 and "The camera has stopped" in recorder.said()
    facts = json.loads(next(tmp_path.glob("site/sub-7/eeg/*.json")).read_text())["fedeeg"]
    misses = camera.misses(next(tmp_path.glob("site/**/*gaze.tsv")), facts)
    assert facts["complete"] and len(misses) >= 4 and np.mean(misses < 0.25) >= 0.8
    assert "on target, rejected" in recorder.said() and list(tmp_path.glob("site/**/*gaze.png"))
    (review,) = review_site(open_folder(tmp_path / "site"), None)
    assert list(review.windows) == ["inattentive"] and review.plan.dropped["marked bad"]

    assert browser.errors == []
    assert all(url.startswith((recorder.address(), "data:")) for url in browser.requests)
    sent = [json.loads(body) for body in browser.js("bodies") if "samples" in body]
    assert {len(one["face"] or []) for body in sent for one in body["samples"]} == {0, 11}
    browser.js("navigator.storage.estimate().then(({ usage }) => (window.stored = [usage]))")
    assert until(lambda: browser.js("window.stored")) == [0]


def test_without_a_camera_the_eeg_is_recorded_and_the_model_is_confined(rig, recorder, tmp_path):
    no_camera = "--use-fake-device-for-media-stream=device-count=0"
    browser = rig.enter_context(chromium(tmp_path / "profile", no_camera))
    permit(browser, "granted")
    browser.open(recorder.address())
    shows(browser, recorder, "No camera was found")
    browser.js(PROBE)
    assert until(lambda: browser.js("window.ways")) == ["eval"]
    # The page itself may evaluate nothing, and cannot load the model as a script.
    browser.js("setTimeout(() => { try { eval('1') } catch (error) { window.refusal = error.name } })")  # fmt: skip
    assert until(lambda: browser.js("window.refusal")) == "EvalError"
    browser.js("document.head.append(Object.assign(document.createElement('script'), {src: 'face_mesh.js', onload() { window.ran = 'yes' }, onerror() { window.ran = 'no' }}))")  # fmt: skip
    assert until(lambda: browser.js("window.ran")) == "no"

    until(lambda: go_on(browser) or "Recording to" in recorder.said())
    browser.press("Escape")
    browser.press("q")
    assert recorder.wait(120) == 0
    assert "No gaze was recorded" in recorder.said() and list(tmp_path.glob("site/**/*.vhdr"))
