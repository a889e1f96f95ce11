// The filters: labels with their counts, as chips and as a tree, and dates, folder and rating.
import { loaded, onDraw, redraw } from "./drawing.js";
import { $, button, counted, fill, h, toggled, write } from "./elements.js";
import { folded, info, labelsOf, revision } from "./library.js";
import { filtersOf, list, photos } from "./results.js";
import { ask } from "./service.js";
import { NO_QUERY, arrival, go, isSearch, queryOf, state } from "./state.js";

const FEW = 9;
const MANY = 200;
const FIELDS = { from: "From", until: "Until", folder: "In", rating: "Stars:" };
const unfolded = new Set();
let filledFor = null;
export let labelCounts = new Map();

const pathOf = (name) => info.label_paths?.[name] ?? [name];
const withParents = (names) => new Set(names.flatMap((name) => [...pathOf(name).slice(0, -1), name]));

// A search ranks every photo, so its counts are of the likely ones, or of those that have been read.
function counts() {
  if (!isSearch()) {
    const filters = filtersOf(state);
    // The list itself says so if a filter is wrong.
    const load = (signal) => ask("labels", filters, { signal }).catch((error) => (error.isFinal ? {} : Promise.reject(error)));
    const found = state.untagged ? {} : loaded("the labels' counts", queryOf(filters), load, `${revision} ${info.photos}`);
    const isUncounted = found && !Object.keys(found).length && photos.some((photo) => photo.labels.length); // Milvus does not count very many.
    return [isUncounted ? info.labels.map((name) => [name, 0]) : Object.entries(found ?? {}), ""];
  }
  const counting = photos.some((photo) => photo.likely) ? photos.filter((photo) => photo.likely) : photos;
  const found = new Map();
  for (const photo of counting) for (const name of withParents(labelsOf(photo))) found.set(name, (found.get(name) ?? 0) + 1);
  return [[...found], found.size ? `Tags of the first ${counted(counting.length, "result")}` : ""];
}

function chip(name, text = name) {
  const toggle = () => go({ untagged: null, label: toggled(state.label, name) });
  const count = labelCounts.get(name) && h("small", {}, labelCounts.get(name).toLocaleString());
  return button([text, count], toggle, { "aria-pressed": String(state.label.includes(name)), "data-key": name });
}

function tree() {
  const root = new Map();
  const text = folded($("find-label").value.trim());
  const parents = new Set(Object.values(info.label_paths ?? {}).flatMap((path) => path.slice(0, -1)));
  const names = [...labelCounts.keys()].filter((name) => !parents.has(name) && pathOf(name).some((level) => folded(level).includes(text)));
  const usedParents = [...labelCounts.keys()].filter((name) => parents.has(name) && folded(name).includes(text));
  const pathTo = (name) => info.label_paths?.[name] ?? Object.values(info.label_paths ?? {}).map((path) => path.slice(0, path.indexOf(name) + 1)).find((path) => path.length) ?? [name];
  for (const [name, path] of [...names.map((one) => [one, pathOf(one)]), ...usedParents.map((one) => [one, pathTo(one)])]) {
    path.reduce((level, step, at) => {
      if (!level.has(step)) level.set(step, { name: at === path.length - 1 ? name : step, below: new Map() });
      return level.get(step).below;
    }, root);
  }
  const items = (level) => [...level].sort(([a, one], [b, other]) => Math.sign(other.below.size) - Math.sign(one.below.size) || a.localeCompare(b)).slice(0, MANY).map(([step, { name, below }]) => {
    const isOpen = below.size > 0 && (unfolded.has(name) || text !== "");
    const fold = () => {
      if (!unfolded.delete(name)) unfolded.add(name);
      redraw();
    };
    return h("li", { class: below.size > 0 && "parent" },
      below.size && button(isOpen ? "▾" : "▸", fold, { class: "chip plain", "aria-label": `Labels under ${step}`, "aria-expanded": String(isOpen), "data-key": `\t${name}` }),
      chip(name, step), isOpen && h("ul", {}, items(below)));
  }).concat(level.size > MANY ? h("li", {}, h("small", {}, `${(level.size - MANY).toLocaleString()} more. Type to find them.`)) : []);
  return items(root);
}

onDraw(() => {
  if (!list) return;
  const [found, note] = counts();
  labelCounts = new Map(found.sort((a, b) => b[1] - a[1] || a[0].localeCompare(b[0])));
  const toUntagged = () => go({ ...NO_QUERY, label: [], untagged: state.untagged ? null : true });
  const others = [...labelCounts.keys()].filter((name) => !state.label.includes(name)).slice(0, FEW);
  fill($("filters"),
    button("Untagged", toUntagged, { "aria-pressed": String(Boolean(state.untagged)), "data-key": "\t" }),
    Object.keys(FIELDS).filter((name) => state[name]).map((name) => button(`${FIELDS[name]} ${state[name]}`, () => go({ [name]: null }), { "aria-pressed": "true" })),
    [...state.label, ...others].map((name) => chip(name)));
  write("counted", note);
  if (filledFor !== arrival) for (const name of Object.keys(FIELDS)) $(name).value = state[name] ?? "";
  filledFor = arrival;
  if ($("all-filters").hidden) return;
  fill($("tree"), tree());
  fill($("folders"), (loaded("the folders", "", (signal) => ask("folders", {}, { signal }), info.photos) ?? []).map((value) => h("option", { value })));
});

$("more-filters").addEventListener("click", () => {
  $("all-filters").hidden = !$("all-filters").hidden;
  $("more-filters").ariaExpanded = String(!$("all-filters").hidden);
  redraw();
});
$("find-label").addEventListener("input", redraw);
$("fields").addEventListener("submit", (event) => {
  event.preventDefault();
  go(Object.fromEntries(Object.keys(FIELDS).map((name) => [name, $(name).value.trim() || null])));
});
