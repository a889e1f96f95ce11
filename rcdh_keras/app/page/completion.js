// The text box. The service reads what was typed, unless one of the offers is picked.
import { current, go, hasPhoto, searchWith } from "./address.js";
import { $, counted, element, say } from "./elements.js";
import { ask } from "./service.js";

const MOST = 8;
let words = [];
let counts = new Map();
let offers = [];
let active = -1;

const folded = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").replaceAll("_", " ").toLowerCase().trim();

export function completeFrom(knownWords, labelCounts, takesText) {
  [words, counts] = [knownWords, labelCounts];
  $("text").placeholder = takesText ? "Describe a photo" : words.length ? "Search by words" : "Search by label";
}

function matching(names, text) {
  const place = (name) => (folded(name) === text ? 0 : folded(name).startsWith(text) ? 1 : 2);
  return names.filter((name) => folded(name).includes(text)).sort((a, b) => place(a) - place(b));
}

// Words join the photo that is being searched with, and otherwise begin a new search.
function searchFor(text) {
  const { id, file, word, without } = current();
  searchWith(hasPhoto(current()) ? { id, file, without, word: [...new Set([...word, text])] } : { word: [text] });
}

const wordOffer = (text) => ({ text, note: "search", take: () => searchFor(text) });

function offersFor(typed) {
  const { word, label } = current();
  const text = folded(typed);
  const start = typed.match(/^(.*[\s,]-?|-)?/s)[0]; // Only the last word is completed.
  const whole = matching(words.filter((name) => !word.includes(name)), text);
  const searches = whole.length ? whole : matching(words, folded(typed.slice(start.length))).map((name) => start + name);
  const filters = matching([...counts.keys()].filter((name) => !label.includes(name)), text).map((name) => ({
    text: name,
    note: counts.get(name) ? `filter: ${counted(counts.get(name), "photo")}` : "filter",
    take: () => go({ untagged: null, label: [...label, name] }),
  }));
  return [...searches.slice(0, MOST - Math.min(filters.length, 3)).map(wordOffer), ...filters].slice(0, MOST);
}

function show(shown) {
  offers = shown;
  $("options").replaceChildren(...offers.map((offer, at) => {
    const item = Object.assign(element("li", offer.text), { id: `option-${at}`, role: "option" });
    item.ariaSelected = String(at === active);
    item.append(element("small", offer.note));
    item.addEventListener("mousedown", (event) => event.preventDefault()); // The box keeps the focus.
    item.addEventListener("click", () => take(offer));
    return item;
  }));
  $("options").hidden = !offers.length;
  $("text").ariaExpanded = String(offers.length > 0);
  $("text").setAttribute("aria-activedescendant", offers[active] ? `option-${active}` : "");
}

function take(offer) {
  offer.take();
  $("text").value = "";
  $("text").focus();
  show([]);
}

for (const type of ["input", "click"]) {
  $("text").addEventListener(type, () => {
    active = -1;
    show(offersFor($("text").value));
  });
}
$("text").addEventListener("blur", () => show([]));
$("text").addEventListener("keydown", (event) => {
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (event.key === "Escape") show([]);
  if (!step) return;
  event.preventDefault();
  active = ((active + 1 + step + offers.length + 1) % (offers.length + 1)) - 1;
  show(offersFor($("text").value));
});
$("words").addEventListener("submit", async (event) => {
  event.preventDefault();
  const typed = $("text").value.trim();
  if (offers[active]) return take(offers[active]);
  if (!typed) return;
  try {
    await ask("words", { word: typed });
    take(wordOffer(typed));
  } catch (error) {
    say(error.message, true);
  }
});
