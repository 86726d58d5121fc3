// Keeps the page's changing parts up to date, and says so plainly when it cannot.

const EVERY_MS = document.body.dataset.page === "overview" ? 500 : 1000;
const PATIENCE_MS = 3000;
const shown = new WeakMap();
const lost = document.getElementById("lost");
let heardAt = new Date();

export async function get(address, options) {
  // Without the user name and password that the page's own address may hold, which fetch refuses.
  const response = await fetch(new URL(address, location.origin + location.pathname), options);
  if (!response.ok) throw new Error(`${address}: ${response.status}`);
  return response;
}

function show({ state, ...parts }) {
  document.body.dataset.state = state;
  for (const [id, html] of Object.entries(parts)) {
    const element = document.getElementById(id);
    if (element && shown.get(element) !== html) {
      element.innerHTML = html; // the server has escaped every name
      shown.set(element, html);
      element.dispatchEvent(new Event("changed", { bubbles: true }));
    }
  }
}

function showLoss() {
  if (!lost.hidden) return;
  const time = heardAt.toISOString().slice(0, 19).replace("T", " ");
  lost.textContent = `NO CONNECTION to the service since ${time} UTC. What is shown is out of date.`;
  lost.hidden = false;
  document.body.dataset.state = "lost";
}

async function poll() {
  try {
    const response = await get(`live?page=${document.body.dataset.page}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    show(await response.json());
    if (!lost.hidden) document.dispatchEvent(new Event("reconnected"));
    heardAt = new Date();
    lost.hidden = true;
  } catch {
    showLoss();
  }
  setTimeout(poll, EVERY_MS);
}

poll();
