// Replaces only the parts that changed, so that a reader keeps their place and selection.
async function refresh() {
  try {
    const response = await fetch("/");
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    for (const part of page.querySelectorAll("section[id]")) {
      const old = document.getElementById(part.id);
      if (old.textContent !== part.textContent || old.dataset.key !== part.dataset.key) {
        old.replaceWith(part);
      }
    }
  } catch {
    const doing = document.querySelector(".doing");
    doing.classList.add("stopped");
    doing.textContent =
      "The coordinator has finished or was stopped, so this page is out of date. " +
      "Its status command says which.";
  }
  setTimeout(refresh, 2000);
}
setTimeout(refresh, 2000);
