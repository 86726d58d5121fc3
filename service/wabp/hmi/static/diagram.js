// Loads the one-line diagram, and moves the view: drag, wheel, keys, buttons, search, and new faults.

import { get } from "./live.js";

const DETAIL_FROM = 0.4; // screen pixels for each of the drawing's, below which labels are left out
const LEGIBLE_FROM = 0.55;
const MOST = 2.5;
const HANDS_OFF_MS = 60_000; // after the operator has moved the view, a fault does not move it

const canvas = document.getElementById("canvas");
const search = document.querySelector("#find input");
const faultButton = document.getElementById("show-fault");
let drawn, svg, whole, fitted, view, lastFault, drag;
let movedAt = -Infinity;

const boxOf = (text) => new DOMRect(...text.split(" ").map(Number));
const scaleFor = (box) => Math.min(canvas.clientWidth / box.width, canvas.clientHeight / box.height);
const newestFault = () => svg?.querySelector("#marks > :last-child")?.dataset;

function draw() {
  const width = canvas.clientWidth / view.scale;
  const height = canvas.clientHeight / view.scale;
  svg.setAttribute("viewBox", `${view.x - width / 2} ${view.y - height / 2} ${width} ${height}`);
  svg.classList.toggle("far", view.scale < DETAIL_FROM);
  for (const layer of svg.querySelectorAll("#health, #marks")) {
    layer.style.setProperty("--pin", Math.max(1, 0.95 / view.scale));
  }
}

function fit(box) {
  fitted = box;
  view = { x: box.x + box.width / 2, y: box.y + box.height / 2, scale: Math.min(scaleFor(box), box === whole ? 1.5 : 1) };
  draw();
}

// Zooms about a point of the screen, given from the canvas's middle, and then shifts by screen pixels.
function move(factor, aboutX = 0, aboutY = 0, shiftX = 0, shiftY = 0) {
  if (!svg) return;
  const scale = Math.min(Math.max(view.scale * factor, 0.8 * Math.min(scaleFor(whole), 1)), MOST);
  const x = view.x + aboutX / view.scale - (aboutX + shiftX) / scale;
  const y = view.y + aboutY / view.scale - (aboutY + shiftY) / scale;
  const within = (value, low, high) => Math.min(Math.max(value, low), high);
  view = { x: within(x, whole.left, whole.right), y: within(y, whole.top, whole.bottom), scale };
  fitted = null;
  movedAt = performance.now();
  draw();
}

async function load() {
  const text = await get("diagram").then((response) => response.text()).catch(() => null);
  if (text === null) return setTimeout(load, 2000);
  if (text === drawn) return;
  canvas.innerHTML = drawn = text;
  svg = canvas.firstElementChild;
  whole = boxOf(svg.getAttribute("viewBox"));
  fit(whole);
}

function find(event) {
  event.preventDefault();
  const wanted = search.value.trim().toLowerCase();
  svg?.querySelector(".found")?.classList.remove("found");
  if (!svg || !wanted) return;
  const named = [...svg.querySelectorAll("[data-names]")].reverse(); // buses first
  const names = (element) => element.dataset.names.toLowerCase();
  const found =
    named.find((element) => `|${names(element)}|`.includes(`|${wanted}|`)) ??
    named.find((element) => names(element).includes(wanted));
  if (!found) {
    search.setCustomValidity("No bus, line or device has this name.");
    return search.reportValidity();
  }
  found.classList.add("found");
  const box = found.getBBox();
  fit(new DOMRect(box.x - 350, box.y - 250, box.width + 700, box.height + 500));
  movedAt = performance.now();
}

canvas.addEventListener("changed", () => {
  const fault = newestFault();
  faultButton.disabled = !fault;
  if (fault && fault.fault !== lastFault && performance.now() - movedAt > HANDS_OFF_MS) {
    fit(scaleFor(whole) < LEGIBLE_FROM ? boxOf(fault.focus) : whole);
  }
  lastFault = fault?.fault;
});

canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  const { x, y, width, height } = canvas.getBoundingClientRect();
  const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
  move(Math.exp(-pixels / 400), event.clientX - x - width / 2, event.clientY - y - height / 2);
}, { passive: false });

canvas.addEventListener("pointerdown", (event) => { drag = event; });
canvas.addEventListener("dragstart", (event) => event.preventDefault());
canvas.addEventListener("pointermove", (event) => {
  if (!event.buttons || event.pointerId !== drag?.pointerId) return;
  const shift = [event.clientX - drag.clientX, event.clientY - drag.clientY];
  if (canvas.hasPointerCapture(event.pointerId) || Math.hypot(...shift) > 4) { // less is a click
    canvas.setPointerCapture(event.pointerId);
    move(1, 0, 0, ...shift);
    drag = event;
  }
});

canvas.addEventListener("keydown", (event) => {
  const moves = {
    ArrowLeft: [1, 0, 0, 80, 0], ArrowRight: [1, 0, 0, -80, 0], ArrowUp: [1, 0, 0, 0, 80], ArrowDown: [1, 0, 0, 0, -80],
    "+": [1.5], "-": [1 / 1.5],
  };
  if (event.key in moves && !event.ctrlKey && !event.metaKey) move(...moves[event.key]);
});

document.getElementById("zoom-in").onclick = () => move(1.5);
document.getElementById("zoom-out").onclick = () => move(1 / 1.5);
document.getElementById("show-all").onclick = () => svg && fit(whole);
document.getElementById("find").onsubmit = find;
faultButton.onclick = () => newestFault() && fit(boxOf(newestFault().focus));
search.oninput = () => search.setCustomValidity("");
document.addEventListener("reconnected", load); // the service may have come back with another grid
new ResizeObserver(() => svg && (fitted ? fit(fitted) : draw())).observe(canvas);

load();
