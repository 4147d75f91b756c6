// Calibrates the webcam, and reports the eyes' landmarks. The protocol never waits for any of it.
import { watch } from "./camera.js";
import * as clock from "./clock.js";
import { $, ask, setText } from "./stream.js";

const plan = JSON.parse($("webcam-plan").textContent);
const SETTLE = 0.7; // seconds for the eyes to reach a point
const DWELL = 0.6; // seconds, and at least `LEAST` pictures, that count at each
const LEAST = 3;
const PATIENCE = 15; // seconds at one point
const over = new AbortController();

let unsent = { samples: [] };
let [trouble, failures, interruption] = ["starting", 0, ""];
let calibration = null; // the faces seen at each point so far, and when the last one appeared

async function openCamera() {
  [trouble, interruption, unsent.opened] = ["starting", "", true];
  trouble = await watch($("preview"), plan, onSample, over.signal);
  endCalibration("The calibration stopped with the camera.");
}

function onSample(taken, face) {
  trouble = "";
  if (clock.isKnown()) unsent.samples.push({ time: clock.onStream(taken), face });
  if (!face || !calibration || taken < calibration.since + SETTLE) return;
  const { faces, since } = calibration;
  if (faces.at(-1).push(face) < LEAST || taken < since + SETTLE + DWELL) return;
  if (faces.length < plan.points.length) return nextPoint();
  unsent.looks = { faces, aspect: innerWidth / innerHeight };
  endCalibration("");
}

function nextPoint() {
  const [x, y] = plan.points[calibration.faces.length];
  Object.assign($("point").style, { left: `${100 * x}%`, top: `${100 * y}%` });
  $("point").hidden = false;
  calibration.faces.push([]);
  calibration.since = clock.now();
  clearTimeout(calibration.timer);
  const reason = "The calibration stopped, because too few pictures showed a face.";
  calibration.timer = setTimeout(endCalibration, 1000 * PATIENCE, reason);
}

async function calibrate() {
  if (calibration || trouble === "starting" || over.signal.aborted) return;
  $("start").focus(); // after a click too, Space starts as its label says
  if (trouble) return openCamera();
  const run = (calibration = { faces: [], since: Infinity });
  [$("desk").hidden, $("points").hidden, $("point").hidden] = [true, false, true];
  await document.documentElement.requestFullscreen?.().catch(() => {});
  setTimeout(() => run === calibration && nextPoint(), 500); // the screen has settled by then
}

function endCalibration(reason) {
  if (!calibration) return;
  clearTimeout(calibration.timer);
  [calibration, interruption] = [null, reason];
  [$("desk").hidden, $("points").hidden] = [false, true];
  $("start").focus();
}

function describe(state) {
  const rate = state.rate ? ` The model measures ${state.rate.toFixed(1)} pictures a second.` : "";
  setText($("camera"), (state.trouble || "The face is in view.") + rate);
  $("camera").classList.toggle("bad", Boolean(state.trouble) && trouble !== "starting");
  setText($("check"), `${interruption} ${state.check}`.trim());
  $("check").classList.toggle("bad", Boolean(interruption) || (state.calibrated && !state.usable));
  const hasFailed = trouble && trouble !== "starting";
  const verb = state.calibrated ? "Calibrate again" : "Calibrate";
  setText($("camera-verb"), hasFailed ? "Try again" : verb);
  $("calibrate").ariaDisabled = String(trouble === "starting");
  $("preview").hidden = Boolean(hasFailed);
  $("without").hidden = state.calibrated && !hasFailed;
  const isStartNext = state.usable || Boolean(hasFailed);
  $("start").classList.toggle("first", isStartNext);
  $("calibrate").classList.toggle("first", !isStartNext);
}

async function report() {
  const [sending, isLast] = [unsent, $("controls").hidden];
  unsent = { samples: [] };
  const state = await ask({ ...sending, trouble }, "gaze");
  if (state && !unsent.looks) describe(state);
  if (!state) unsent = { ...sending, ...unsent, samples: [...sending.samples, ...unsent.samples] };
  failures = state ? 0 : failures + 1;
  if (!isLast && failures < 25) return setTimeout(report, 200);
  over.abort(); // so that the camera's light goes out
  setText($("camera"), "The camera is off, because the command does not answer.");
}

const INTERRUPTED = "The calibration was interrupted.";
$("calibrate").onclick = calibrate;
document.addEventListener("fullscreenchange", () => {
  if (!document.fullscreenElement) endCalibration(INTERRUPTED);
});
addEventListener("blur", () => endCalibration(INTERRUPTED));
addEventListener(
  "keydown",
  (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (calibration) {
      event.stopImmediatePropagation(); // no key starts or finishes the protocol meanwhile
      if (event.key === "Escape") endCalibration(INTERRUPTED);
    } else if (event.key.toLowerCase() === "c" && $("stage").hidden && !event.repeat) calibrate();
  },
  { capture: true },
);
openCamera();
report();
