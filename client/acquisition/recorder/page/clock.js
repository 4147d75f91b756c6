// The stream's clock, as seen from the page.
//
// The command reads its clock after a question leaves and before the reply arrives, so each
// exchange bounds the offset from both sides. The tightest recent bounds give it, with its error.

const MEMORY = 30; // seconds; clocks drift
let exchanges = [];
let offset = 0;

export let error = Infinity;
export const now = () => performance.now() / 1000;
export const onStream = (time) => time + offset;

export function learn(sent, theirs, received) {
  const latest = { low: theirs - received, high: theirs - sent, received };
  // Bounds that the latest contradicts are from before the computer slept.
  const holds = (old) => old.low < latest.high + 0.002 && old.high > latest.low - 0.002;
  exchanges = [...exchanges.filter((old) => old.received > received - MEMORY && holds(old)), latest];
  const low = Math.max(...exchanges.map((one) => one.low));
  const high = Math.min(...exchanges.map((one) => one.high));
  [offset, error] = [(low + high) / 2, Math.abs(high - low) / 2];
}

export const isKnown = () => exchanges.length >= 10;
