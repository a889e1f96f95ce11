// What the page knows of the library: what the service said, with the edits that came since.
import { loaded, onDraw, redraw } from "./drawing.js";
import { nameOf } from "./elements.js";
import * as queue from "./queue.js";
import { ask } from "./service.js";

const SECONDS_BETWEEN_LOOKS = { whileIndexing: 2, otherwise: 15 };
const written = new Map(); // By id, the labels that the last write left, and when. Null for a removed photo.
export let info = null;
export let revision = 0; // Rises with each saved edit.
let looks = 0;
let lastLook = Date.now();
let waiting = [];
let labelsInUse = [];

queue.onSaved(({ now, savedAt }) => {
  for (const { id, labels } of now) {
    if (!(written.get(String(id))?.time > savedAt)) written.set(String(id), { labels, time: savedAt });
  }
  revision += 1;
});

onDraw(() => {
  info = loaded("the library", "", (signal) => ask("info", {}, { signal }).finally(() => { lastLook = Date.now(); }), `${revision} ${looks}`) ?? null;
  if (info?.library) queue.belongTo(info.library);
  if (info?.writable) labelsInUse = Object.keys(loaded("the labels in use", "", (signal) => ask("labels", {}, { signal }), revision) ?? {});
  waiting = queue.unsaved().filter((edit) => edit.status === "waiting" && !queue.isUndone(edit));
  waiting = waiting.map((edit) => ({ ...edit, ids: new Set(edit.photos.map(({ id }) => String(id))) }));
});

setInterval(() => {
  const seconds = SECONDS_BETWEEN_LOOKS[info?.indexing?.stopped === false ? "whileIndexing" : "otherwise"];
  if (document.hidden || Date.now() - lastLook < 1000 * seconds) return;
  [looks, lastLook] = [looks + 1, Infinity];
  redraw();
}, 1000);

// An answer that was under way while an edit was saved must not take that back.
export async function stamped(request) {
  const time = Date.now();
  const answer = await request();
  return Array.isArray(answer) ? answer.map((photo) => ({ ...photo, time })) : { ...answer, time };
}

const waitingFor = (id) => waiting.filter((edit) => edit.ids.has(String(id)));
export const isUnsaved = (id) => waitingFor(id).length > 0;

// Null for a photo that has been removed.
export function labelsOf(photo) {
  const last = written.get(String(photo.id));
  let labels = last?.time >= photo.time ? last.labels : photo.labels;
  for (const { kind, add, remove } of waitingFor(photo.id)) {
    if (kind === "removal") labels = null;
    if (kind === "labels" && labels) labels = [...new Set([...labels, ...add])].filter((name) => !remove.includes(name));
  }
  return labels;
}

export const folded = (text) => text.normalize("NFC").toUpperCase().toLowerCase();
export const knownLabels = () => [...new Set([...labelsInUse, ...(info?.words ?? []), ...waiting.flatMap((edit) => edit.add ?? [])])];

// A comma separates tags, unless it is part of a label that exists. A label that is in use keeps its spelling.
export function tagsIn(text) {
  const spellings = new Map(knownLabels().map((name) => [folded(name), name]));
  const typed = spellings.has(folded(text.trim())) ? [text.trim()] : text.split(/[,，、]/).map((name) => name.trim()).filter(Boolean);
  for (const name of typed) if (!spellings.has(folded(name))) spellings.set(folded(name), name);
  return [...new Set(typed.map((name) => spellings.get(folded(name))))];
}

const named = (photo) => ({ id: photo.id, name: nameOf(photo) });

export function relabel(photos, { add = [], remove = [] }) {
  if (photos.length && add.length + remove.length) queue.enqueue({ kind: "labels", photos: photos.map(named), add, remove });
}

export const removePhoto = (photo) => queue.enqueue({ kind: "removal", photos: [named(photo)] });

export function upload(key, files, only = null, { add = [], remove = [] } = {}) {
  files.forEach(({ name }, file) => (only ?? file) === file && queue.enqueue({ kind: "upload", photos: [{ name }], files: key, file, add, remove }));
}
