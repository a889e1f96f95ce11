// What is shown lives in the address, so Back and shared links work. An upload lives in the history.
import { parameters } from "./service.js";

// Where results look right to a person: a photo finds itself first, then others like it.
const USUAL_LOOK = 0.6;
export const NO_QUERY = { id: null, word: [], without: [], file: null, view: null };

export function current() {
  const given = new URLSearchParams(location.search);
  return {
    id: given.get("id"),
    word: given.getAll("word"),
    without: given.getAll("without"),
    untagged: given.has("untagged") || null,
    file: history.state,
    label: given.getAll("label"),
    look: Math.min(Math.max(Number(given.get("look") ?? USUAL_LOOK) || 0, 0), 1),
    view: given.get("view"),
  };
}

export function go(changes, { replace = false } = {}) {
  const { file, look, ...rest } = { ...current(), ...changes };
  const query = parameters({ ...rest, look: look === USUAL_LOOK ? null : look });
  history[replace ? "replaceState" : "pushState"](file, "", query.size ? `?${query}` : location.pathname);
  dispatchEvent(new PopStateEvent("popstate"));
}

export function searchWith(query) {
  go({ ...NO_QUERY, untagged: null, ...query });
  scrollTo(0, 0);
  document.getElementById("query-title").focus({ preventScroll: true });
}

export const hasPhoto = (state) => state.id !== null || state.file !== null;
export const hasWords = (state) => state.word.length + state.without.length > 0;
export const toggled = (list, name) => (list.includes(name) ? list.filter((one) => one !== name) : [...list, name]);
