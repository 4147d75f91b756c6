// The calibration's steps. The command keeps its state, so a reloaded page goes on where it was.

import { $, setText } from "./stream.js";

const steps = [...$("steps").children];
const names = steps.map((step) => step.textContent);
let request = {};
let latest, audio;

export function takeRequest() {
  const taken = request;
  request = {};
  return taken;
}

function prompt({ stage, label, seconds, note, calibrated, under_way }, state) {
  const name = `“${names[label]}”`;
  const each = `${$("guide").dataset.seconds} s of each class`;
  if (stage === "done") {
    const again = "Calibrate again if it does not follow, if the headset moves, or for another person.";
    return `Calibrated on ${each}. To check it, have the person try each class. ${again}`;
  }
  if (stage === "fitting") return "That is all, and the person can relax. The model is being fitted.";
  if (stage === "settling") return `Keep to ${name}.`;
  if (stage === "collecting") {
    // Whole tens, or a screen reader would never finish.
    const left = `Keep to ${name} until the beep, in under ${10 * Math.ceil(seconds / 10)} s.`;
    return state === "bad" ? `${left} A bad signal does not count, so mend it first.` : left;
  }
  const optional = calibrated ? "This model predicts without a calibration, and one may improve it. " : "";
  const opening = note ? `${note} ` : under_way ? "" : `${optional}It takes ${each}. `;
  return `${opening}Have the person begin ${name}, as in the recordings that trained the model, and then start.`;
}

// The person may have their eyes closed.
function beep() {
  if (!audio) return;
  const tone = new OscillatorNode(audio, { frequency: 660 });
  tone.connect(new GainNode(audio, { gain: 0.2 })).connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + 0.2);
}

export function showGuide(guide, state) {
  $("guide").hidden = !guide;
  if (guide && latest && (guide.label > latest.label || (guide.stage === "done" && latest.stage === "collecting"))) beep();
  latest = guide;
  if (!guide) return;
  const { stage, label, share, under_way } = guide;
  $("steps").hidden = stage === "done";
  steps.forEach((step, n) => {
    step.className = n < label ? "heard" : "";
    step.ariaCurrent = n === label ? "step" : null;
  });
  setText($("prompt"), prompt(guide, state));
  $("heard").hidden = !under_way;
  stage === "fitting" ? $("heard").removeAttribute("value") : ($("heard").value = share);
  $("begin").hidden = stage !== "ready";
  $("begin").ariaDisabled = ["waiting", "lost"].includes(state);
  setText($("begin").firstChild, `Start “${names[label] ?? ""}”`);
  $("reset").hidden = !under_way && stage !== "done";
  setText($("reset"), stage === "done" ? "Calibrate again" : "Start over");
}

function begin() {
  if (latest?.stage !== "ready" || $("begin").ariaDisabled === "true") return;
  audio ??= new AudioContext();
  request = { begin: latest.label };
}

export function guideKey(event) {
  if (event.key !== " " || event.target.closest("button") || !latest) return;
  event.preventDefault();
  if (!event.repeat) begin();
}

$("begin").onclick = begin;
$("reset").onclick = () => (request = { reset: true });
