// The page's one state, which the address shows. The history also keeps the place in the list.
import { redraw } from "./drawing.js";
import { parameters } from "./service.js";

// Where results look right to a person: a photo finds itself first, then others like it.
const USUAL_LOOK = 0.6;
export const NO_QUERY = { text: null, id: null, files: null, file: null, look: USUAL_LOOK };
export const NO_FILTERS = { label: [], untagged: null, folder: null, from: null, until: null, rating: null };
export const NO_PANEL = { view: null, panel: null, about: [] };

function fromAddress() {
  const given = new URLSearchParams(location.search);
  const names = Object.keys({ ...NO_QUERY, ...NO_FILTERS, ...NO_PANEL });
  const words = [...given.getAll("text"), ...given.getAll("word"), ...given.getAll("without").map((word) => `no ${word}`)];
  const found = {
    ...Object.fromEntries(names.map((name) => [name, given.get(name) || null])),
    text: words.join(", ").trim() || null,
    label: given.getAll("label"),
    about: given.getAll("about"),
    look: Math.min(Math.max(Number(given.get("look") ?? USUAL_LOOK) || 0, 0), 1),
  };
  return { ...found, untagged: (given.has("untagged") && !isSearch(found) && !found.label.length) || null };
}

export const hasPhoto = (one = state) => one.id !== null || one.files !== null;
export const isSearch = (one = state) => hasPhoto(one) || one.text !== null;
export const isCovered = () => state.view !== null || state.panel !== null;
export const queryOf = (one) => String(parameters({ ...one, look: one.look === USUAL_LOOK ? null : one.look }));

export let state = fromAddress();
// How the last state came about. `isReturn` is true after Back, Forward or a reload.
export let arrival = { isReturn: true };
let isLeaving = false;

export function go(changes, { replace = false } = {}) {
  if (isLeaving) return;
  dispatchEvent(new Event("leaving"));
  const query = queryOf({ ...state, ...changes });
  const wasCovered = isCovered();
  const isSame = query === queryOf(state);
  const staysInList = queryOf({ ...state, ...changes, ...NO_PANEL }) === queryOf({ ...state, ...NO_PANEL });
  const covers = Boolean(changes.view ?? changes.panel);
  // A photo or a panel lies over its list. What follows it takes its entry, so that Back leads to the list.
  const kept = { place: staysInList && !isSame ? history.state?.place : null, liesOverList: covers && staysInList && (!wasCovered || history.state?.liesOverList) };
  history[replace || isSame || wasCovered ? "replaceState" : "pushState"](kept, "", query ? `?${query}` : location.pathname);
  state = fromAddress();
  if (!staysInList || (isSame && !covers)) arrival = { isReturn: false };
  redraw();
}

export function uncover() {
  if (!history.state?.liesOverList) return go(NO_PANEL);
  if (!isLeaving) history.back();
  isLeaving = true;
}

export const searchWith = (query) => go({ ...NO_QUERY, ...NO_PANEL, untagged: null, ...query });
export const rememberPlace = (place) => isLeaving || history.replaceState({ ...history.state, place }, "");

history.scrollRestoration = "manual";
addEventListener("popstate", () => {
  const list = queryOf({ ...state, ...NO_PANEL });
  [state, isLeaving] = [fromAddress(), false];
  if (list !== queryOf({ ...state, ...NO_PANEL })) arrival = { isReturn: true };
  redraw();
});
