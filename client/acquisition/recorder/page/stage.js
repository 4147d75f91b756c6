// What the participant sees and hears.
import { $, setText } from "./stream.js";

let audio;
let flights = [];

export function prepareSound() {
  audio ??= new AudioContext(); // browsers allow it only in answer to a key or click
}

function beep() {
  const tone = new OscillatorNode(audio, { frequency: 800 });
  tone.connect(new GainNode(audio, { gain: 0.15 })).connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + 0.25);
}

function fly(dot) {
  const anywhere = () => ({ translate: `${97 * Math.random()}vw ${97 * Math.random()}vh` });
  const duration = 20_000 + 20_000 * Math.random();
  const timing = { duration, iterations: Infinity, direction: "alternate" };
  return dot.animate(Array.from({ length: 12 }, anywhere), timing);
}

export function show({ scene = "cross", text, ink = "", beep: sounds, answer }) {
  const isRing = scene === "ring" || scene === "distractors";
  $("ring").hidden = !isRing;
  $("distractors").hidden = scene !== "distractors";
  $("reminder").hidden = !answer;
  flights.forEach((flight) => flight.cancel());
  flights = scene === "distractors" ? [...$("distractors").children].map(fly) : [];
  $("text").className = scene === "text" ? "" : "cross";
  $("text").dataset.ink = ink;
  setText($("text"), scene === "text" ? text : isRing ? "×" : "+");
  if (sounds) beep();
}
