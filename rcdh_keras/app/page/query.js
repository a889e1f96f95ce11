// What is being searched with: a photo with its labels or suggested tags, or words.
import { NO_QUERY, current, go, hasPhoto, hasWords, searchWith, toggled } from "./address.js";
import { change, tell } from "./edits.js";
import { $, chip, element, nameOf, say } from "./elements.js";
import { pointOut } from "./grid.js";
import { ask, picture, send } from "./service.js";

let upload = null;
let chosen = []; // Of the suggested tags, those that an upload is kept with.
let offered = [];
let running = null;

export async function showQuery(info) {
  running?.abort();
  const { signal } = (running = new AbortController());
  const state = current();
  const { id, file, word, without, label } = state;
  if (upload) URL.revokeObjectURL(upload);
  upload = file && URL.createObjectURL(file);
  if (hasPhoto(state)) $("query-photo").src = upload ?? picture(id);
  $("query").hidden = !hasPhoto(state) && !hasWords(state);
  $("query-photo").hidden = !hasPhoto(state);
  $("look-control").hidden = !hasPhoto(state) || !info.look_bits;
  $("keep").hidden = !file || !info.writable;
  $("query-title").textContent = file?.name ?? id ?? "Photos that seem to show";
  for (const part of ["query-labels", "query-words", "understood"]) $(part).replaceChildren();
  chosen = offered = [];
  // The search itself fails too if these do, and says why.
  const read = hasWords(state) && await ask("words", { word, without }, { signal }).catch(() => null);
  if (read) showWords(read, state);
  if (!signal.aborted) pointOut([...(read?.words ?? []), ...label]);
  const tags = file && info.words && await send("tags", file, {}, signal).catch(() => null);
  const own = id !== null && await ask("photo", { id }, { signal }).catch(() => null);
  if (tags) showTags(tags, info.writable);
  if (own) $("query-title").textContent = nameOf(own);
  if (own) $("query-labels").replaceChildren(...own.labels.map((name) => element("span", name, "label shared")));
  if (tags || own) pointOut([...(own?.labels ?? chosen), ...(read?.words ?? []), ...label]);
}

function showWords({ words: labelsAndTexts, without: unwanted, photos, guesses, unknown, either, texts }, state) {
  // Each as it would be typed, so that the service reads the others the same way again.
  const typed = (word) => (texts.includes(word) ? `“${word.replace(/["“”]/g, "")}”` : word);
  const alone = labelsAndTexts.filter((word) => !either.flat().includes(word));
  const words = [...alone.map(typed), ...either.map((group) => group.map(typed).join(" or "))];
  const without = unwanted.map(typed);
  const take = (changes) => go({ id: state.id ?? photos[0] ?? null, word: words, without, ...changes });
  $("query-words").replaceChildren(
    ...words.map((name) => chip(`${name} ✕`, () => take({ word: toggled(words, name) }), { ariaLabel: `Drop ${name}` })),
    ...without.map((name) => chip(`no ${name} ✕`, () => take({ without: toggled(without, name) }), { ariaLabel: `Allow ${name}` })),
  );
  if (photos.length && !hasPhoto(state)) $("query-title").textContent = words.length ? `Like ${photos[0]}, and showing` : "Files of that name";
  $("understood").textContent = [
    ...Object.entries(guesses).map(([typed, name]) => `Took “${typed}” for ${name}.`),
    ...unknown.map((typed) => `No label is called “${typed}”, so it was left out.`),
  ].join(" ");
}

function showTags(tags, writable) {
  chosen = offered = tags.map((tag) => tag.label);
  $("query-labels").replaceChildren(element("small", tags.length ? "Suggested tags" : "No tags to suggest"));
  for (const { label, score } of tags) {
    const tag = !writable ? element("span", label, "label shared") : chip(label, () => {
      chosen = toggled(chosen, label);
      tag.ariaPressed = String(chosen.includes(label));
    }, { ariaPressed: "true" });
    tag.append(element("small", `${Math.round(100 * score)}%`));
    $("query-labels").append(tag);
  }
}

$("keep").addEventListener("click", async () => {
  $("keep").disabled = true;
  try {
    const remove = offered.filter((name) => !chosen.includes(name));
    const { id, name, same_as: copy } = await send("photos", current().file, { label: chosen });
    await change(() => (remove.length ? [{ id, remove }] : []));
    go({ ...NO_QUERY, id, view: id }, { replace: true });
    tell(copy === undefined ? "" : `${name} is identical to ${copy}.`);
    dispatchEvent(new Event("edited"));
  } catch (error) {
    say(error.message, true);
  }
  $("keep").disabled = false;
});
$("clear").addEventListener("click", () => {
  go(NO_QUERY);
  $("text").focus();
});
$("look").addEventListener("change", () => go({ look: $("look").valueAsNumber }, { replace: true }));
$("query-photo").addEventListener("error", () => { $("query-photo").hidden = true; });

function searchWithFirst(files) {
  if (files?.length && !$("pick").hidden) searchWith({ file: files[0] });
}

$("pick").addEventListener("click", () => $("file").click());
$("file").addEventListener("change", () => {
  searchWithFirst($("file").files);
  $("file").value = "";
});
addEventListener("paste", (event) => searchWithFirst(event.clipboardData.files));
for (const type of ["dragover", "dragleave", "drop"]) {
  addEventListener(type, (event) => {
    event.preventDefault();
    document.body.classList.toggle("dragging", type === "dragover");
    if (type === "drop") searchWithFirst(event.dataTransfer.files);
  });
}
