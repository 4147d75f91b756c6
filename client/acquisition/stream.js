// What the live page and the recorder's page share.

export const $ = (id) => document.getElementById(id);

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text; // or screen readers repeat it
}

// The command's reply, or null if it has stopped or hangs.
export async function ask(message = {}, about = "state") {
  try {
    const options = { method: "POST", body: JSON.stringify(message) };
    const response = await fetch(about, { ...options, signal: AbortSignal.timeout(2500) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

let shown;
export function showChannels(channels, used) {
  const tiles = channels.map(({ name, rms_uv, fault }) => [
    name,
    fault || `${rms_uv.toFixed(0)} µV`,
    fault ? "faulty" : used && !used.includes(name) ? "unused" : "",
  ]);
  if (shown === (shown = JSON.stringify(tiles))) return;
  $("channels").replaceChildren(
    ...tiles.map(([name, text, kind]) => {
      const tile = Object.assign(document.createElement("li"), { className: kind });
      tile.append(Object.assign(document.createElement("b"), { textContent: name }), text);
      return tile;
    }),
  );
}
