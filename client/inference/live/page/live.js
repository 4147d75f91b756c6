import { $, ask, setText, showChannels } from "./stream.js";

// Okabe and Ito's colours, which colour-blind people can tell apart.
const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#555"];
const TITLES = { waiting: "Waiting", filling: "Starting", bad: "Bad signal", lost: "No signal", stopped: "Stopped" };
const STOPPED = {
  state: "stopped",
  message: "The command has ended or does not answer. The terminal says why.",
  channels: [],
  interpolated: [],
};
const step = Number(document.body.dataset.step);
const bars = [...document.querySelectorAll("progress")];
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

function show({ state, message, source, probabilities, doubt, channels, used, interpolated, history }) {
  const best = probabilities && bars[probabilities.indexOf(Math.max(...probabilities))];
  $("now").dataset.state = state;
  setText($("verdict"), best ? best.labels[0].textContent : TITLES[state]);
  $("unsure").hidden = !doubt;
  setText($("doubt"), doubt ?? "");
  const mended = interpolated.length ? `Interpolated from neighbours: ${interpolated.join(", ")}.` : "";
  setText($("message"), message || mended);
  bars.forEach((bar, n) => {
    bar.value = probabilities?.[n] ?? 0;
    setText(bar.nextElementSibling, best ? `${Math.round(100 * bar.value)}%` : "–");
  });
  showChannels(channels, used);
  const unused = channels.some(({ name, fault }) => !fault && !used.includes(name));
  const legend = `RMS from 1 to 40 Hz.${unused ? " The model does not use the grey channels." : ""}`;
  setText($("legend"), channels.length ? legend : "No samples are being judged.");
  if (source) setText($("source"), ` · ${source}`);
  if (history) drawHistory(history);
  setText($("last"), history ? "now" : "stopped");
}

async function refresh() {
  show((await ask()) ?? STOPPED);
  setTimeout(refresh, 200);
}

function toggleFullScreen() {
  document.fullscreenElement ? document.exitFullscreen() : document.documentElement.requestFullscreen();
}

$("full").onclick = toggleFullScreen;
onkeydown = ({ key, ctrlKey, metaKey, altKey }) => {
  if (key.toLowerCase() === "f" && !(ctrlKey || metaKey || altKey)) toggleFullScreen();
};
refresh();
