// The one search box. It holds the text that is in force, and offers labels for the last word.
import { onDraw } from "./drawing.js";
import { $, fill, h, shortcuts } from "./elements.js";
import { labelCounts } from "./filters.js";
import { info } from "./library.js";
import { NO_PANEL, arrival, go, isCovered, state } from "./state.js";

const MOST = 8;
const box = $("text");
let filledFor = null;
let offers = [];
let active = -1;

const plain = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").replaceAll("_", " ").toLowerCase().trim();

function matching(names, text) {
  const place = (name) => (plain(name) === text ? 0 : plain(name).startsWith(text) ? 1 : 2);
  return names.filter((name) => plain(name).includes(text)).sort((a, b) => place(a) - place(b));
}

// A text joins the photo that is being searched with.
const searchFor = (text) => go({ ...NO_PANEL, text: text.trim() || null, untagged: text.trim() ? null : state.untagged });

function offersFor(typed) {
  const words = [...new Set([...(info?.words ?? []), ...labelCounts.keys()])];
  const start = typed.match(/^(.*[\s,]-?|-)?/s)[0];
  const [whole, last] = [matching(words, plain(typed)), plain(typed.slice(start.length))];
  const texts = whole.length || !last ? whole : matching(words, last).filter((name) => plain(name).startsWith(last)).map((name) => start + name);
  const filters = matching([...labelCounts.keys()].filter((name) => !state.label.includes(name)), plain(typed)).slice(0, 3);
  return [
    ...texts.slice(0, MOST - filters.length).map((text) => ({ text, note: "search", take: () => searchFor(text) })),
    ...filters.map((name) => ({ text: name, note: "only photos with this tag", take: () => go({ untagged: null, label: [...state.label, name] }) })),
  ];
}

function show(shown) {
  offers = shown;
  fill($("options"), offers.map(({ text, note }, at) => h("li", { id: `option-${at}`, role: "option", "aria-selected": String(at === active), onclick: () => take(offers[at]) }, text, h("small", {}, note))));
  $("options").hidden = !offers.length;
  box.ariaExpanded = String(offers.length > 0);
  if (offers[active]) box.setAttribute("aria-activedescendant", `option-${active}`);
  else box.removeAttribute("aria-activedescendant");
}

function take(offer) {
  offer.take();
  active = -1;
  show([]);
  if (matchMedia("(pointer: coarse)").matches) box.blur(); // Its keyboard would cover the results.
}

onDraw(() => {
  if (filledFor !== arrival) box.value = state.text ?? "";
  filledFor = arrival;
  if (info) box.placeholder = info.text ? "Describe a photo" : "Search by label or file name";
});

box.addEventListener("input", () => {
  active = -1;
  if (!box.value && state.text !== null) go({ text: null }); // An empty box leaves no word in force.
  show(box.value ? offersFor(box.value) : []);
});
box.addEventListener("blur", () => show([]));
box.addEventListener("keydown", (event) => {
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (event.key === "Escape") {
    event.preventDefault();
    return offers.length ? show([]) : $("to-photos").click();
  }
  if (!step) return;
  event.preventDefault();
  const shown = offersFor(box.value);
  active = ((active + 1 + step + shown.length + 1) % (shown.length + 1)) - 1;
  show(shown);
});
$("options").addEventListener("mousedown", (event) => event.preventDefault()); // The box keeps the focus.
$("words").addEventListener("submit", (event) => {
  event.preventDefault();
  take(offers[active] ?? { take: () => searchFor(box.value) });
});
shortcuts(() => !isCovered(), { "/": () => box.select() });
