// The list of photos that the state asks for, read a page at a time. Back finds a list as it was left.
import { loaded, onDraw, redraw } from "./drawing.js";
import { kept } from "./files.js";
import { info, labelsOf, stamped } from "./library.js";
import { sent } from "./queue.js";
import { call } from "./service.js";
import { NO_FILTERS, NO_PANEL, arrival, go, hasPhoto, isSearch, queryOf, state } from "./state.js";

const FIRST_PAGE = 200;
const LARGEST_PAGE = 1000;
const MOST_RESULTS = 10_000;
const OVERLAP = 50; // Edits shift a ranking, so its pages overlap.
const LISTS_KEPT = 10;
const lists = new Map();
let shownFor = null;
export let list = null;
export let photos = []; // Of `list`, those that have not been removed.

export const filtersOf = ({ label, folder, from, until, rating }) => ({ label, folder, from, until, rating });
export const placeOf = (id) => photos.findIndex((photo) => String(photo.id) === String(id));

export function want(count) {
  if (!list || count <= list.wanted) return;
  list.wanted = count;
  redraw();
}

async function request(own, k, signal) {
  const { asked } = own;
  if (!isSearch(asked)) return call("photos", { ...filtersOf(asked), untagged: asked.untagged, k, cursor: own.cursor }, { signal });
  const look = hasPhoto(asked) && info.look_bits ? asked.look : null;
  const options = { ...filtersOf(asked), text: asked.text, look, k, start: Math.max(own.read - OVERLAP, 0) };
  if (asked.files === null) return call("search", { ...options, id: asked.id }, { signal });
  return call("search", options, { file: (await kept(asked.files))[asked.file ?? 0], signal });
}

async function readPage(own, signal) {
  if (!own.pages) await sent();
  const k = Math.min(Math.max(own.read, own.wanted - own.read, FIRST_PAGE), LARGEST_PAGE);
  try {
    const { answer, headers, time } = await stamped(() => request(own, k, signal));
    if (signal.aborted) return;
    own.understood = JSON.parse(headers.get("X-Understood"));
    own.cursor = headers.get("X-Cursor");
    own.read = isSearch(own.asked) ? Math.max(own.read - OVERLAP, 0) + answer.length : own.read + answer.length;
    own.isWhole = isSearch(own.asked) ? answer.length < k || own.read >= MOST_RESULTS : own.cursor === null;
    for (const photo of answer) if (!own.found.has(photo.id)) own.found.set(photo.id, { ...photo, time });
  } catch (error) {
    if (!error.nearest) throw error;
    Object.assign(own, { nearest: error.nearest, isWhole: true });
  }
  own.pages += 1;
}

const namesFiles = ({ understood: read, asked }) => read?.photos.length && !read.words.length && !read.without.length && !hasPhoto(asked);

onDraw(() => {
  if (!info) return;
  const asked = { ...state, ...NO_PANEL };
  const key = queryOf(asked);
  if (shownFor !== arrival) {
    const earlier = arrival.isReturn && lists.get(key);
    list = earlier || { asked, found: new Map(), read: 0, pages: 0, wanted: 1, cursor: "", size: info.photos, name: `${key} ${performance.now()}` };
    lists.delete(key);
    lists.set(key, list);
    if (lists.size > LISTS_KEPT) lists.delete(lists.keys().next().value);
    shownFor = arrival;
  }
  const own = list;
  photos = [...own.found.values()].filter(labelsOf);
  if (!own.isWhole && photos.length < own.wanted) loaded("the photos", `${own.name} ${own.pages}`, (signal) => readPage(own, signal));
  // A filter that is left over must not hide the file that is asked for by name.
  if (namesFiles(own) && key !== queryOf({ ...asked, ...NO_FILTERS })) go(NO_FILTERS, { replace: true });
});
