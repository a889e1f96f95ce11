// What is being searched with, how it was understood, and what came of it.
import { loaded, onDraw, redraw } from "./drawing.js";
import { $, button, counted, fill, h, nameOf, percent, some, toggled, write } from "./elements.js";
import { keep, kept } from "./files.js";
import { info, labelsOf, stamped, upload } from "./library.js";
import { all } from "./queue.js";
import { list, photos } from "./results.js";
import { ask, picture } from "./service.js";
import { NO_FILTERS, NO_QUERY, go, hasPhoto, isSearch, queryOf, searchWith, state } from "./state.js";

let own = { key: null, url: null, declined: [] }; // Of the file that is searched with.
let shownLabels = [];

export const labelsAskedFor = () => [...shownLabels, ...(list?.understood?.words ?? []), ...state.label];

const thumbnail = (src) => h("img", { id: "query-photo", src, alt: "The photo searched with" });

function drawFile() {
  const [key, at] = [`${state.files} ${state.file}`, Number(state.file ?? 0)];
  const batch = state.files;
  // The search fails too if the file is gone or is no photo, and says why.
  const files = loaded("your photo", batch, () => kept(batch).catch(() => [])) ?? [];
  const file = files[at];
  if (file && own.key !== key) {
    URL.revokeObjectURL(own.url);
    own = { key, url: URL.createObjectURL(file), declined: [] };
  }
  const suggest = (signal) => ask("tags", {}, { file, signal }).catch((error) => (error.isFinal ? [] : Promise.reject(error)));
  const tags = (file && (info.words || info.text) && loaded("your photo's suggested tags", key, suggest)) || [];
  shownLabels = tags.map(({ label }) => label).filter((name) => !own.declined.includes(name));
  const decline = (label) => () => {
    own.declined = toggled(own.declined, label);
    redraw();
  };
  const added = all().filter((edit) => edit.files === batch).map((edit) => edit.file);
  const rest = files.map((_, number) => number).filter((number) => !added.includes(number));
  const add = (number) => upload(batch, files, number, number === at ? { add: shownLabels, remove: own.declined } : {});
  write("query-title", file?.name ?? "Your photo");
  fill($("query-picture"), file && thumbnail(own.url));
  fill($("query-labels"), tags.length && h("small", {}, "Suggested tags"), tags.map(({ label, score }) => (info.writable
    ? button([label, h("small", {}, percent(score))], decline(label), { "aria-pressed": String(shownLabels.includes(label)), "data-key": label })
    : h("span", { class: "label shared" }, label, h("small", {}, percent(score))))));
  fill($("query-files"), files.length > 1 && [h("small", {}, `Of your ${files.length} photos, search with`), ...files.slice(0, 30).map(({ name }, number) => (
    button(name, () => go({ file: number || null }), { "aria-pressed": String(number === at), "data-key": number })))]);
  const action = (text, numbers) => button(text, () => numbers.forEach(add), { class: "primary", "data-key": `${key} ${numbers}` });
  fill($("query-actions"), info.writable && [
    rest.includes(at) && list.pages > 0 && action(files.length > 1 ? "Add this one" : "Add to the library", [at]),
    rest.length > 1 && action(`Add all ${rest.length}`, rest),
  ]);
}

function drawIndexed(id) {
  const photo = id !== null && loaded("the photo searched with", id, (signal) => stamped(() => ask("photo", { id }, { signal })).catch(() => null));
  shownLabels = (photo && labelsOf(photo)) || [];
  write("query-title", id === null ? `“${state.text}”` : nameOf(photo || { id }));
  fill($("query-picture"), id !== null && thumbnail(picture(id)));
  fill($("query-labels"), shownLabels.map((name) => h("span", { class: "label shared" }, name)));
  for (const part of ["query-files", "query-actions"]) fill($(part));
}

function reading({ words, without, photos: files, guesses, unknown, either, texts }) {
  const shown = (word) => (texts.includes(word) ? `“${word}”` : word);
  const groups = [...words.filter((word) => !either.flat().includes(word)).map((word) => [word]), ...either];
  const parts = [...groups.map((group) => group.map(shown).join(" or ")), ...without.map((word) => `no ${shown(word)}`)];
  const isPlain = !hasPhoto() && parts.length === 1 && texts.length === 1 && words.length === 1 && !files.length;
  return [
    files.length && `Found by name: ${some(files.map(String))}.`,
    parts.length && !isPlain && `Looking for ${parts.join(", ")}.`,
    ...Object.entries(guesses).map(([typed, name]) => `Took “${typed}” for ${name}.`),
    ...unknown.map((typed) => `No label is called “${typed}”, so it was left out.`),
  ].filter(Boolean).join(" ");
}

const isFiltered = () => queryOf(state) !== queryOf({ ...state, ...NO_FILTERS, untagged: state.untagged });

function summary() {
  const likely = photos.filter((photo) => photo.likely).length;
  const isJudged = photos[0]?.likely !== undefined;
  if (!list.pages) return "";
  if (list.nearest) return `No label is called “${state.text}”, and this library is searched by its labels. Try`;
  if (!photos.length && isFiltered()) return "No photo passes these filters.";
  if (!photos.length) return state.untagged ? "Every photo has a tag." : isSearch() ? "Nothing was found." : "The library is empty.";
  if (isJudged && !likely) return "No photo is likely to show this. These come nearest.";
  if (isJudged && likely < photos.length) return `${counted(likely, "likely photo")}, then the next nearest`;
  if (isJudged) return `${list.isWhole ? "" : "At least "}${counted(likely, "likely photo")}`;
  if (isSearch()) return "The nearest photos come first.";
  if (state.untagged) return `Photos without tags${info.writable ? ". Open one to tag it." : ""}`;
  if (isFiltered()) return `${list.isWhole ? "" : "At least "}${counted(photos.length, "photo")}`;
  return `Pick a photo${info.vector_width ? "" : ", or drop or paste your own"}.`;
}

onDraw(() => {
  if (!list) return;
  if (state.files === null) drawIndexed(state.id);
  else drawFile();
  $("query").hidden = !isSearch();
  $("look-control").hidden = !hasPhoto() || !info.look_bits;
  if (document.activeElement !== $("look")) $("look").value = state.look;
  write("understood", list.understood ? reading(list.understood) : "");
  write("status", summary());
  const hasGrown = list.pages > 0 && info.photos > list.size;
  fill($("status-actions"),
    (list.nearest ?? []).map((name) => button(name, () => go({ text: name }))),
    isFiltered() && button("Drop the filters", () => go(NO_FILTERS), { class: "chip plain" }),
    hasGrown && button("Show the new photos too", () => go({}), { class: "chip plain" }));
  document.title = [isSearch() && $("query-title").textContent, "Photo search"].filter(Boolean).join(" · ");
});

$("clear").addEventListener("click", () => {
  go(NO_QUERY);
  $("status").focus();
});
$("look").addEventListener("change", () => go({ look: $("look").valueAsNumber }, { replace: true }));

function searchWithFiles(files) {
  if (files?.length && !info?.vector_width) searchWith({ files: keep([...files]) });
}

for (const [opener, input, act] of [["pick", "file", searchWithFiles], ["add", "files", (files) => upload(keep(files), files)]]) {
  $(opener).addEventListener("click", () => $(input).click());
  $(input).addEventListener("change", () => {
    if ($(input).files.length) act([...$(input).files]);
    $(input).value = "";
  });
}
addEventListener("paste", (event) => searchWithFiles(event.clipboardData.files));
let isOurPicture = false; // A thumbnail that is dragged by mistake is no new photo.
addEventListener("dragstart", () => { isOurPicture = true; });
addEventListener("dragend", () => { isOurPicture = false; });
for (const type of ["dragover", "dragleave", "drop"]) {
  addEventListener(type, (event) => {
    event.preventDefault();
    document.body.classList.toggle("dragging", type === "dragover" && !isOurPicture);
    if (type === "drop" && !isOurPicture) searchWithFiles(event.dataTransfer.files);
  });
}
