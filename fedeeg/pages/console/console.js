// Forms are sent from here, so that a refusal leaves all that was typed in its place.
document.addEventListener("submit", async (event) => {
  const form = event.target;
  const button = event.submitter;
  if (form.getAttribute("method") !== "post") return;
  event.preventDefault();
  const question = button?.dataset.confirm;
  if (form.ariaBusy === "true" || (question && !confirm(question))) return;
  form.ariaBusy = "true";
  form.querySelector(".refusal")?.remove();
  let problem = "The console was closed, so nothing was changed. Open it again to go on.";
  try {
    const response = await fetch(button?.getAttribute("formaction") ?? form.getAttribute("action"), {
      method: "POST",
      body: new FormData(form, button),
      headers: { accept: "application/json" },
    });
    if (response.ok) {
      const target = new URL((await response.json()).go, location.href);
      const isHere = target.href.split("#")[0] === location.href.split("#")[0];
      return isHere ? location.reload() : location.assign(target);
    }
    problem = await response.text();
  } catch {}
  form.ariaBusy = "false";
  const refusal = document.createElement("p");
  Object.assign(refusal, { className: "problem refusal", role: "alert", textContent: problem });
  form.append(refusal);
  refusal.scrollIntoView({ block: "nearest" });
});

document.addEventListener("click", ({ target }) => {
  if (target.matches("[data-print]")) print();
  if (target.matches("[data-back]")) history.back();
});

// A page that comes back from the browser's memory would still hold its forms busy.
addEventListener("pageshow", (event) => event.persisted && location.reload());

// Replaces only the parts that changed, and keeps what was typed in them and where the focus is.
const shown = new Map();

function replace(old, part) {
  const key = (field) => `${field.form?.id}/${field.tagName}/${field.name}/${field.href ?? field.textContent}`;
  const fields = (section) => [...section.querySelectorAll("a, button, input:not([type=hidden]), select, textarea")];
  const before = new Map(fields(old).map((field) => [key(field), field]));
  const focused = document.activeElement;
  // The old field itself goes on in the new part, with its text or its chosen file.
  const kept = fields(part).filter((field) => field.matches("input:not([type=radio], [type=checkbox]), textarea"));
  for (const field of kept.filter((field) => field.form?.id && before.has(key(field)))) {
    field.replaceWith(before.get(key(field)));
  }
  const [wasHere, focusKey] = [old.contains(focused), key(focused)];
  old.replaceWith(part);
  if (wasHere) (part.contains(focused) ? focused : fields(part).find((one) => key(one) === focusKey))?.focus();
}

async function refresh() {
  try {
    const response = await fetch(location.href);
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    document.getElementById("closed").hidden = true;
    for (const old of document.querySelectorAll("section[data-live]")) {
      const part = page.getElementById(old.id);
      if (!part) return response.redirected ? location.replace(response.url) : location.reload();
      const html = part.outerHTML;
      if (html !== shown.get(old.id) && !old.querySelector("[aria-busy=true]")) {
        shown.set(old.id, html);
        replace(old, part);
      }
    }
  } catch {
    document.getElementById("closed").hidden = false;
  }
  setTimeout(refresh, document.getElementById("working") ? 500 : 2000);
}

for (const part of document.querySelectorAll("section[data-live]")) shown.set(part.id, part.outerHTML);
if (shown.size) setTimeout(refresh, 500);
