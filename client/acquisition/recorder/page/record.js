// Plays the protocol, and reports what was shown and answered when.
import * as clock from "./clock.js";
import * as stage from "./stage.js";
import { $, ask, setText, showChannels } from "./stream.js";

const { name, periods, keys } = JSON.parse($("plan").textContent);
const STALL = 1; // seconds without a frame, after which nobody knows what was on the screen
const GONE = "The command has ended or does not answer. Whatever it recorded is kept.";

let done = 0; // periods
let playing = null;
let unsent = new Map();
let [isReady, isFinishing, pausedFor, failures, screenSize] = [false, false, "", 0, null];

const note = (event) => unsent.set(`${event.start} ${event.step}`, { ...event });

function begin(index, due) {
  const step = periods[done].steps[index];
  stage.show(step);
  const began = clock.now();
  const start = clock.onStream(began);
  const period = index ? playing.period : { period: done, start, end: start };
  const trial = step.answer ? { period: done, step: index, start, end: start } : null;
  // Each step is due by the plan, so that late frames do not add up.
  playing = { step, index, began, due: due + step.seconds, period, trial, seen: began };
  screenSize = [innerWidth, innerHeight].map((size) => Math.round(size * devicePixelRatio));
  note(period);
}

function frame(run) {
  if (run !== frame.run) return;
  const now = clock.now();
  if (!playing) begin(0, now);
  else if (now - playing.seen > STALL) return pause("The page stood still.");
  else advance(now);
  if (playing) requestAnimationFrame(() => frame(run));
}

function advance(now) {
  const { step, index, began, due, period, trial } = playing;
  playing.seen = now;
  period.end = Math.max(clock.onStream(now), period.end);
  note(period);
  if (trial) trial.end = Math.max(period.end, trial.end);
  if (now < due) {
    const isOver = now - began >= (step.visible ?? Infinity) || (step.until_answered && trial.key);
    if (isOver && !playing.isBlank) stage.show({ answer: (playing.isBlank = true) });
    return;
  }
  if (trial) note(trial); // not before, or an interruption would count as a missed answer
  if (index + 1 < periods[done].steps.length) begin(index + 1, due);
  else if (++done < periods.length) begin(0, due);
  else finish();
}

function answer({ key, code, timeStamp }) {
  // By the key's place too, for keyboards that have no Latin letters or need Shift for digits.
  const place = /^(?:Key|Digit|Numpad)(\w)$/.exec(code)?.[1];
  const pressed = [key, place].map((k) => k?.toLowerCase()).find((k) => Object.hasOwn(keys, k));
  const { trial, began } = playing;
  if (!pressed || !trial || trial.key || timeStamp / 1000 < began) return;
  note(Object.assign(trial, { key: pressed, response_time: timeStamp / 1000 - began }));
}

async function start() {
  if (!isReady || !$("stage").hidden) return;
  stage.prepareSound();
  stage.show({});
  [$("desk").hidden, $("stage").hidden] = [true, false];
  const run = (frame.run = {});
  await document.documentElement.requestFullscreen?.().catch(() => {});
  setTimeout(() => requestAnimationFrame(() => frame(run)), 500); // the screen has settled by then
}

function pause(reason) {
  if ($("stage").hidden) return;
  if (playing?.trial?.key) note(playing.trial);
  [playing, frame.run, pausedFor] = [null, null, reason];
  stage.show({});
  [$("desk").hidden, $("stage").hidden] = [false, true];
  $("start").focus();
}

function finish() {
  pause("");
  [isFinishing, isReady] = [true, false];
  $("brief").hidden = $("controls").hidden = true;
  setText($("status"), "Saving.");
  if (document.fullscreenElement) document.exitFullscreen();
}

function describe(state) {
  const paused = pausedFor && `${pausedFor} ${done} of ${periods.length} parts are done. `;
  const next = pausedFor ? "Continuing shows the interrupted part again." : "Ready.";
  setText($("status"), paused + (state.trouble || (isReady ? next : "Comparing clocks.")));
  $("status").classList.toggle("stopped", Boolean(state.trouble));
  $("start").ariaDisabled = String(!isReady);
  setText($("verb"), pausedFor ? "Continue" : "Start");
  setText($("source"), state.source ?? "No samples are arriving.");
  setText($("warning"), [state.problem, state.gaze].filter(Boolean).join(" "));
  const within = `This page knows the stream's clock to ${(1000 * clock.error).toFixed(1)} ms.`;
  setText($("clock"), clock.isKnown() ? `${within} The display's own delay is not measured.` : "");
  showChannels(state.channels);
}

async function report() {
  const sending = unsent;
  unsent = new Map();
  const message = { shown: [...sending.values()], done, finish: isFinishing, screen: screenSize };
  if (sending.size) message.clock_error = clock.error;
  const sent = clock.now();
  let state = await ask(message);
  if (state) {
    clock.learn(sent, state.now, clock.now());
    if (state.done > done) [done, pausedFor] = [state.done, "The page was opened again."];
    if (done === periods.length && !isFinishing) finish();
    failures = 0;
  } else {
    unsent = new Map([...sending, ...unsent]);
    if (++failures < 3) return setTimeout(report, 200);
    state = { trouble: GONE, channels: [] };
  }
  if (state.saved) {
    finish();
    $("status").classList.remove("stopped");
    const what = done === periods.length ? "Finished. The recording is" : "Stopped. Any recording is";
    return setText($("status"), `${what} saved, and you can close this page.`);
  }
  if (state.trouble) pause(state.trouble === GONE ? "Paused." : "Paused, because the EEG stopped.");
  isReady = !state.trouble && clock.isKnown() && !isFinishing;
  if (!isFinishing || failures) describe(state);
  setTimeout(report, clock.isKnown() || failures ? 200 : 20);
}

$("stage").dataset.protocol = name;
$("start").onclick = start;
$("finish").onclick = finish;
document.onfullscreenchange = () => document.fullscreenElement || pause("Paused.");
document.onvisibilitychange = () => document.hidden && pause("Paused, because the page was hidden.");
onblur = () => playing && pause("Paused, because another window took the keyboard.");
onkeydown = (event) => {
  if (event.repeat || event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key === "Escape") pause("Paused.");
  else if (playing) answer(event);
  else if (!$("stage").hidden) return;
  else if (event.key.toLowerCase() === "q") finish();
  else if (event.key === " " && event.target === document.body) start();
};
report();
