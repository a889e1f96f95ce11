// The one queue of edits. Each is written down in the browser first, and sent until the service has answered.
// Its key makes the service store it once, however often it is sent and from however many tabs.
//
// An edit has a `kind` (labels, removal, upload or undo), the `photos` that it concerns, and a `status`
// (waiting, saved or refused). A saved one has the number of its `change`, which is 0 if nothing changed.
import { redraw } from "./drawing.js";
import { dropOld, kept, newKey } from "./files.js";
import { ask } from "./service.js";

const MOST_SAVED = 200;
const MOST_SECONDS_BETWEEN_TRIES = 10;
const MOST_SECONDS_TO_HOLD_A_READ = 10;
const edits = new Map();
const sending = new Map();
const pauses = new Map();
const listeners = [];
let prefix = null;
let isConfirmed = false;

// Storage can be full or switched off. An edit then lives only in this tab.
function stored(act) {
  try {
    return act() ?? true;
  } catch {
    return null;
  }
}

const tab = stored(() => (sessionStorage.tab ??= newKey())) ?? newKey();
export const all = () => [...edits.values()].sort((a, b) => (a.key < b.key ? -1 : 1));
export const unsaved = () => all().filter((edit) => edit.status !== "saved");
export const own = () => all().filter((edit) => edit.tab === tab);
export const onSaved = (listener) => listeners.push(listener);
export const targetOf = (undo) => edits.get(undo.target);
export const isUndone = (edit) => [...edits.values()].some((one) => one.target === edit.key && one.status !== "refused");

function take(edit) {
  const earlier = edits.get(edit.key);
  if (earlier?.status === "saved") return;
  edits.set(edit.key, edit);
  if (edit.status === "saved") listeners.forEach((listener) => listener(edit));
  redraw();
}

function put(edit) {
  take(edit);
  const now = edits.get(edit.key);
  // What is left of a large one is enough to undo it.
  const short = now.status === "saved" && now.photos.length > 50 ? { ...now, photos: now.photos.slice(0, 50), count: now.count ?? now.photos.length, now: [] } : now;
  stored(() => localStorage.setItem(prefix + edit.key, JSON.stringify(short)));
}

export function forget(edit) {
  edits.delete(edit.key);
  stored(() => localStorage.removeItem(prefix + edit.key));
  redraw();
}

export function enqueue(edit) {
  put({ key: newKey(), tab, status: "waiting", ...edit });
  send();
}

function read(name, text) {
  if (!name?.startsWith(prefix)) return;
  if (text) stored(() => take(JSON.parse(text)));
  else edits.delete(name.slice(prefix.length));
}

// Until the service has said which library it serves, the edits of the last one are shown, and none is sent.
export function belongTo(library) {
  const place = `rcdh ${location.pathname}`;
  const next = `${place} ${library ?? stored(() => localStorage.getItem(place) ?? "")} `;
  if (next === prefix && isConfirmed === Boolean(library)) return;
  if (library) stored(() => localStorage.setItem(place, library));
  if (next !== prefix) edits.clear();
  [prefix, isConfirmed] = [next, Boolean(library)];
  stored(() => Object.entries(localStorage).sort().forEach(([name, text]) => read(name, text)));
  if (library) dropOld(unsaved().map((edit) => edit.files));
  send();
}

const REQUESTS = {
  async labels({ key, photos, add, remove }) {
    const answer = await ask("photos/labels", {}, { method: "PATCH", key, json: photos.map(({ id }) => ({ id, add, remove })) });
    return { change: answer.change, now: answer.photos };
  },
  async removal({ key, photos: [{ id }] }) {
    return { change: (await ask("photo", { id }, { method: "DELETE", key })).change, now: [{ id, labels: null }] };
  },
  async upload({ key, files, file, add, remove, photos: [{ name }] }) {
    const photo = await ask("photos", { label: add }, { key, file: (await kept(files))[file] });
    if (remove.length) await ask("photos/labels", {}, { method: "PATCH", key: `${key} rejected`, json: [{ id: photo.id, remove }] });
    return { change: photo.change, photos: [{ id: photo.id, name }], sameAs: photo.same_as, now: [] };
  },
  async undo(edit) {
    const number = edit.number ?? targetOf(edit)?.change;
    if (!number) return { change: 0, now: [] };
    return { change: number, now: (await ask("undo", { number }, { method: "POST", key: edit.key })).now };
  },
};

// Edits keep their order. Uploads have a lane of their own, so that tagging does not wait for them.
function send() {
  for (const ofUploads of [false, true]) {
    const edit = all().find((one) => one.status === "waiting" && (one.kind === "upload") === ofUploads);
    if (edit && isConfirmed && !sending.has(ofUploads) && !pauses.has(ofUploads)) sending.set(ofUploads, attempt(edit, ofUploads));
  }
}

// Waits for the edits that are on their way, so that a read does not overtake them. Not for uploads, nor after a failure.
export async function sent() {
  const tooLong = new Promise((resolve) => setTimeout(resolve, 1000 * MOST_SECONDS_TO_HOLD_A_READ, true));
  while (sending.has(false)) if (await Promise.race([sending.get(false), tooLong])) return;
}

async function attempt(edit, lane) {
  const library = prefix;
  const outcome = await (edit.failures ? isStillThere(library) : Promise.resolve()).then(() => REQUESTS[edit.kind](edit)).then(
    (answer) => ({ ...answer, status: "saved", error: null, savedAt: Date.now() }),
    (error) => ({ status: error.isFinal ? "refused" : "waiting", error: error.message, failures: (edit.failures ?? 0) + 1 }),
  );
  sending.delete(lane);
  if (library === prefix && edits.has(edit.key)) put({ ...edit, ...outcome });
  if (outcome.status === "waiting") {
    const seconds = Math.min(0.25 * 2 ** outcome.failures, MOST_SECONDS_BETWEEN_TRIES);
    pauses.set(lane, setTimeout(() => pauses.delete(lane) && send(), 1000 * seconds));
  }
  prune();
  send();
}

// A service that was away may have come back with another library.
async function isStillThere(library) {
  const { library: id } = await ask("info");
  if (!id) throw new Error("This service is read-only now. Start it with --writable.");
  if (!library.endsWith(` ${id} `)) throw new Error("Another library is served here now.");
}

function prune() {
  const needed = unsaved().map((edit) => edit.target);
  const saved = all().filter((edit) => edit.status === "saved" && !needed.includes(edit.key));
  // The report of some uploads stays whole until they have all ended.
  const inWork = unsaved().map((edit) => edit.files);
  const [uploads, others] = [true, false].map((is) => saved.filter((edit) => (edit.kind === "upload") === is));
  others.slice(0, -MOST_SAVED).forEach(forget);
  uploads.filter((edit) => edit.files !== uploads.at(-1).files && !inWork.includes(edit.files)).slice(0, -MOST_SAVED).forEach(forget);
}

export function retry(edit = null) {
  if (edit) put({ ...edit, status: "waiting" });
  pauses.forEach((timer) => clearTimeout(timer));
  pauses.clear();
  send();
}

// The last edit of this tab that changed something, or still may.
export function lastToUndo() {
  const undone = new Set(all().map((edit) => edit.target));
  const undoneInTheLog = new Set(all().map((edit) => edit.number));
  const stands = (edit) => !undone.has(edit.key) && (edit.status === "waiting" || (edit.change && !undoneInTheLog.has(edit.change)));
  return own().findLast((edit) => ["labels", "removal"].includes(edit.kind) && stands(edit));
}

// An undo that has failed is tried again. It never gives way to the edit before it.
export function undo() {
  const failed = own().find((edit) => edit.kind === "undo" && edit.status !== "saved" && edit.error);
  if (failed) return retry(failed);
  const last = lastToUndo();
  if (last) enqueue({ kind: "undo", target: last.key, photos: last.photos.slice(0, 3), count: last.count ?? last.photos.length });
}

export function dismiss(edit) {
  if (targetOf(edit)) forget(targetOf(edit));
  forget(edit);
}

addEventListener("storage", ({ key, newValue }) => {
  read(key, newValue);
  redraw();
  setTimeout(send, 1000); // In case the other tab closes before it has sent them.
});
addEventListener("online", () => retry());
addEventListener("beforeunload", (event) => unsaved().some((edit) => edit.status === "waiting") && event.preventDefault());
belongTo(null);
