import { guideKey, showGuide, takeRequest } from "./guide.js";
import { $, ask, setText, showChannels } from "./stream.js";

// Okabe and Ito's colours, which colour-blind people can tell apart.
const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#555"];
const TITLES = {
  waiting: "Waiting",
  filling: "Starting",
  withheld: "Not calibrated",
  bad: "Bad signal",
  lost: "No signal",
  stopped: "Stopped",
};
const WITHHELD = "Until it is calibrated to this person, the model can only guess. Follow the steps below.";
const STOPPED = {
  state: "stopped",
  message: "The command has ended or does not answer. The terminal says why.",
  channels: [],
  interpolated: [],
};
const step = Number(document.body.dataset.step);
const bars = [...document.querySelectorAll("#bars progress")];
const areas = [...document.querySelectorAll("#history path")];
bars.forEach((bar, n) => (bar.style.color = areas[n].style.fill = COLOURS[n % COLOURS.length]));

function drawHistory(history) {
  const paths = areas.map(() => "");
  history.forEach(([time, probabilities], index) => {
    // Each reaches back to the one before it, unless a window is missing between them.
    const before = index && time - history[index - 1][0] < 1.9 * step ? history[index - 1][0] : time - step;
    let top = 0;
    probabilities?.forEach((share, n) => {
      paths[n] += `M${before} ${top}H${time}v${share}H${before}z`;
      top += share;
    });
  });
  areas.forEach((area, n) => area.setAttribute("d", paths[n]));
}

function showMarkers(markers) {
  $("marked").hidden = !markers.length;
  const items = markers.map(([age, text]) => `${text} · ${age.toFixed(0)} s ago`);
  if (items.join("") === $("markers").textContent) return;
  $("markers").replaceChildren(
    ...items.map((textContent) => Object.assign(document.createElement("li"), { textContent })),
  );
}

function show(reply) {
  // No window is judged while the model is being fitted, which is no fault of the signal.
  if (reply.guide?.stage === "fitting") Object.assign(reply, { state: "withheld", message: "" });
  const { state, message, source, probabilities, doubt, channels, used, interpolated, history, guide } = reply;
  const best = probabilities && bars[probabilities.indexOf(Math.max(...probabilities))];
  $("now").dataset.state = state;
  setText($("verdict"), best ? best.labels[0].textContent : TITLES[state]);
  $("unsure").hidden = !doubt;
  setText($("doubt"), doubt ?? "");
  const mended = interpolated.length ? `Interpolated from neighbours: ${interpolated.join(", ")}.` : "";
  setText($("message"), message || (state === "withheld" ? `${WITHHELD} ${mended}` : mended));
  bars.forEach((bar, n) => {
    bar.value = probabilities?.[n] ?? 0;
    setText(bar.nextElementSibling, best ? `${Math.round(100 * bar.value)}%` : "–");
  });
  showGuide(guide, state);
  showMarkers(reply.markers ?? []);
  showChannels(channels, used);
  const unused = channels.some(({ name, fault }) => !fault && !used.includes(name));
  const legend = `RMS from 1 to 40 Hz.${unused ? " The model does not use the grey channels." : ""}`;
  setText($("legend"), channels.length ? legend : "No samples are being judged.");
  if (source) setText($("source"), ` · ${source}`);
  if (history) drawHistory(history);
  setText($("last"), history ? "now" : "stopped");
}

async function refresh() {
  show((await ask(takeRequest())) ?? STOPPED);
  setTimeout(refresh, 200);
}

function toggleFullScreen() {
  document.fullscreenElement ? document.exitFullscreen() : document.documentElement.requestFullscreen();
}

$("full").onclick = toggleFullScreen;
onkeydown = (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key.toLowerCase() === "f") toggleFullScreen();
  guideKey(event);
};
refresh();
