// The photos. Only those near the screen have elements, so a long list costs no more than a short one.
import { onDraw, redraw } from "./drawing.js";
import { $, h, nameOf, shortcuts } from "./elements.js";
import { info, isUnsaved, labelsOf } from "./library.js";
import { labelsAskedFor } from "./query.js";
import { list, photos, placeOf, want } from "./results.js";
import { isSelected, select } from "./selection.js";
import { picture } from "./service.js";
import { arrival, go, isCovered, rememberPlace, searchWith, state } from "./state.js";

const NARROWEST = 152;
const DIVIDER = 44;
const SPARE_ROWS = 3;
const cards = new Map();
let layout = null;
let active = null; // The id of the one card that Tab reaches.
let lastViewed = null;
let placed = null; // The arrival whose place has been found.
let timer = null;

// The less likely photos begin a new row, below a divider.
function measure() {
  const width = $("grid").clientWidth;
  const columns = Math.max(Math.floor(width / NARROWEST), 3);
  const side = width / columns;
  const first = photos.findIndex((photo) => photo.likely === false);
  const cut = first > 0 ? first : Infinity;
  const above = Math.ceil(cut / columns) * side;
  const top = (at) => (at < cut ? Math.floor(at / columns) * side : above + DIVIDER + Math.floor((at - cut) / columns) * side);
  const left = (at) => ((at < cut ? at : at - cut) % columns) * side;
  const firstAt = (y) => (y < above ? Math.floor(Math.max(y, 0) / side) * columns : cut + Math.floor(Math.max(y - above - DIVIDER, 0) / side) * columns);
  return { columns, side, above, top, left, firstAt };
}

const scrolled = () => -$("grid").getBoundingClientRect().top;

function card(photo) {
  const item = $("card").content.firstElementChild.cloneNode(true);
  const part = (selector) => item.querySelector(selector);
  const name = nameOf(photo);
  part("img").src = picture(photo.id);
  part("img").addEventListener("error", () => part("img").replaceWith(h("span", { class: "missing" }, "No picture")));
  Object.assign(part(".name"), { textContent: name.split("/").pop(), title: name });
  for (const [selector, words, act] of [
    [".open", "View", () => go({ view: photo.id })],
    [".select", "Select", (event) => select(photo, event.shiftKey)],
    [".similar", "Similar to", () => searchWith({ id: photo.id })],
  ]) {
    part(selector).ariaLabel = `${words} ${name}`;
    part(selector).addEventListener("click", act);
  }
  item.addEventListener("focusin", () => {
    active = photo.id;
    redraw();
  });
  return item;
}

function update(item, at, wanted) {
  const photo = photos[at];
  const labels = labelsOf(photo);
  Object.assign(item.style, { top: `${layout.top(at)}px`, left: `${layout.left(at)}px` });
  Object.assign(item, { ariaPosInSet: at + 1, ariaSetSize: list.isWhole ? photos.length : -1 });
  const marks = { unlikely: photo.likely === false, tagged: state.untagged && labels.length, unsaved: isUnsaved(photo.id) };
  for (const [mark, isOn] of Object.entries(marks)) item.classList.toggle(mark, Boolean(isOn));
  item.querySelector(".select").checked = isSelected(photo);
  for (const control of item.querySelectorAll("button, input")) control.tabIndex = photo.id === active ? 0 : -1;
  const spans = labels.toSorted((a, b) => wanted.includes(b) - wanted.includes(a)).slice(0, 12);
  item.querySelector(".labels").replaceChildren(...spans.map((name) => h("span", { class: wanted.includes(name) ? "label shared" : "label" }, name)));
}

function drawCards() {
  const spare = SPARE_ROWS * layout.side;
  const [first, end] = [layout.firstAt(scrolled() - spare), layout.firstAt(scrolled() + innerHeight + spare) + layout.columns];
  want(end + 8 * layout.columns);
  const rows = new Set(photos.slice(first, end).map((_, at) => first + at));
  const hasFocus = $("grid").contains(document.activeElement);
  if (hasFocus && placeOf(active) >= 0) rows.add(placeOf(active));
  else if (!rows.has(placeOf(active))) active = photos[Math.min(layout.firstAt(scrolled() + layout.side), photos.length - 1)]?.id;
  const shown = [...rows].sort((a, b) => a - b);
  const ids = new Set(shown.map((at) => photos[at].id));
  for (const [id, item] of cards) if (!ids.has(id) && cards.delete(id)) item.remove();
  const wanted = labelsAskedFor();
  shown.forEach((at, place) => {
    if (!cards.has(photos[at].id)) cards.set(photos[at].id, card(photos[at]));
    const item = cards.get(photos[at].id);
    update(item, at, wanted);
    if ($("grid").children[place] !== item) $("grid").insertBefore(item, $("grid").children[place] ?? null);
  });
  if (hasFocus && !$("grid").contains(document.activeElement)) $("status").focus({ preventScroll: true });
}

function focusOn(at) {
  if (!photos[at]) return;
  const margin = $("top").getBoundingClientRect().bottom + 8;
  const [top, room] = [layout.top(at) - scrolled(), innerHeight - $("bar").offsetHeight - layout.side];
  scrollBy(0, top < Math.max(margin, 0) ? top - Math.max(margin, 0) : Math.max(top - room, 0));
  active = photos[at].id;
  document.activeElement?.blur();
  drawCards();
  cards.get(photos[at].id)?.querySelector(".open").focus({ preventScroll: true });
}

// By a photo, so that it holds at another width, and after others have come or gone.
function notePlace() {
  clearTimeout(timer);
  if (placed !== arrival || !layout || isCovered()) return;
  const at = Math.min(layout.firstAt(scrolled()), photos.length - 1);
  rememberPlace(scrollY && photos[at] ? { id: photos[at].id, at, rows: (scrolled() - layout.top(at)) / layout.side } : null);
}

function findPlace() {
  const place = arrival.isReturn && history.state?.place;
  const needed = place ? place.at + layout.columns * Math.ceil(innerHeight / layout.side + 1) : 0;
  want(needed);
  if (photos.length < needed && !list.isWhole) return;
  const at = place && (placeOf(place.id) < 0 ? Math.min(place.at, photos.length - 1) : placeOf(place.id));
  scrollTo(0, place ? scrollY + layout.top(at) + place.rows * layout.side - scrolled() : 0);
  placed = arrival;
}

onDraw(() => {
  if (!list) return;
  layout = measure();
  $("grid").style.setProperty("--side", `${layout.side}px`);
  $("grid").style.height = `${photos.length && layout.top(photos.length - 1) + layout.side}px`;
  $("grid").ariaBusy = String(!list.pages);
  $("divider").hidden = layout.above === Infinity;
  $("divider").style.top = `${$("divider").hidden ? 0 : layout.above}px`;
  if (placed !== arrival) {
    lastViewed = null;
    findPlace();
  }
  drawCards();
  if (lastViewed !== null && !isCovered()) focusOn(placeOf(lastViewed));
  lastViewed = state.view;
});

const move = (by) => () => focusOn(Math.min(Math.max(placeOf(active) + by(), 0), photos.length - 1));
shortcuts(() => $("grid").contains(document.activeElement), {
  arrowleft: move(() => -1),
  arrowright: move(() => 1),
  arrowup: move(() => -layout.columns),
  arrowdown: move(() => layout.columns),
  s: () => searchWith({ id: active }),
  x: () => info.writable && select(photos[placeOf(active)]),
});
addEventListener("scroll", () => {
  if (layout) drawCards();
  clearTimeout(timer);
  timer = setTimeout(notePlace, 150);
}, { passive: true });
for (const type of ["leaving", "beforeunload"]) addEventListener(type, notePlace);
addEventListener("resize", redraw);
$("to-photos").addEventListener("click", () => focusOn(placeOf(active)));
