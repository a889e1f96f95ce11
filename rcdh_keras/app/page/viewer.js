// One photo at full size, and its editing.
import { loaded, onDraw, redraw } from "./drawing.js";
import { $, button, fill, h, nameOf, percent, shortcuts, write } from "./elements.js";
import { onSwipe, preload, showPicture } from "./large_picture.js";
import { info, isUnsaved, labelsOf, relabel, removePhoto, revision, stamped, tagsIn } from "./library.js";
import { all, isUndone } from "./queue.js";
import { list, photos, placeOf, want } from "./results.js";
import { ask } from "./service.js";
import { NO_FILTERS, go, searchWith, state, uncover } from "./state.js";

const SECONDS_BEFORE_A_REMOVAL = 0.6; // Longer than a double tap.
let photo = null;
let suggested = [];
let question = null; // While it asks whether to remove the photo.

function suggestionsFor(id, labels) {
  // A photo that was indexed without label scores may have no suggestions to give.
  const load = (signal) => stamped(() => ask("tags", { id }, { signal })).catch((error) => (error.isFinal ? [] : Promise.reject(error)));
  const tags = ((info.words || info.text) && loaded("the suggested tags", id, load, revision)) || [];
  const rejections = all().filter((edit) => edit.remove?.length && edit.status !== "refused" && edit.photos.some((one) => String(one.id) === id));
  const isRejected = ({ label, time }) => rejections.some((edit) => edit.remove.includes(label) && !(edit.savedAt < time) && !isUndone(edit));
  return tags.filter((tag) => !labels.includes(tag.label) && !isRejected(tag));
}

const edit = (how, names) => relabel([photo], { [how]: names });

function drawLabels(id, labels) {
  const key = (name) => ({ "data-key": `${id} ${name}` });
  fill($("view-labels"), labels.map((name) => (info.writable
    ? button(`${name} ✕`, () => edit("remove", [name]), { "aria-label": `Take off ${name}`, ...key(name) })
    : button(name, () => searchWith({ ...NO_FILTERS, label: [name] }), { title: `Show all with ${name}` }))));
  $("suggestions").hidden = !suggested.length;
  fill($("suggested"), suggested.map(({ label, score }) => h("li", {}, h("span", {}, label), h("small", {}, percent(score)), info.writable && [
    button("Yes", () => edit("add", [label]), { "aria-label": `Yes, ${label}`, ...key(`yes ${label}`) }),
    button("No", () => edit("remove", [label]), { "aria-label": `No, ${label}`, ...key(`no ${label}`) }),
  ])));
}

onDraw(() => {
  const id = state.view;
  $("viewer").hidden = id === null || !info;
  if ($("viewer").hidden) return void (photo = null);
  const at = placeOf(id);
  if (String(photo?.id) !== id) {
    [question, $("new-label").value] = [null, ""];
    if (!photo) $("viewer").focus();
    if (at >= 0 && photos[at + 1]) preload(photos[at + 1].id);
  }
  const stored = loaded("this photo", id, (signal) => stamped(() => ask("photo", { id }, { signal })));
  photo = stored ?? photos[at] ?? { id, labels: [], time: 0 };
  const labels = labelsOf(photo);
  suggested = labels ? suggestionsFor(id, labels) : [];
  if (at >= 0) want(at + 20);
  else if (labels && !list.isWhole && photos.length < 1000) want(photos.length + 1); // After a reload, it may lie a little further on.
  showPicture($("view-picture"), id);
  write("view-title", nameOf(photo));
  write("view-note", !labels ? "This photo has been removed." : isUnsaved(id) ? "Not saved yet" : "");
  drawLabels(id, labels ?? []);
  $("previous").ariaDisabled = String(at <= 0);
  $("next").ariaDisabled = String(at < 0 || !photos[at + 1]);
  $("relabel").hidden = !info.writable || !labels;
  $("delete").hidden = !info.writable || !labels;
  $("removal").hidden = !question;
  $("really-delete").disabled = !question?.isArmed;
});

function step(by) {
  const at = placeOf(state.view);
  if (at >= 0 && photos[at + by]) go({ view: photos[at + by].id });
}

function askToRemove(isOn) {
  const own = (question = isOn ? { isArmed: false } : null);
  $("removal").hidden = !isOn;
  $(isOn ? "keep-photo" : "delete").focus();
  if (own) setTimeout(() => Object.assign(own, { isArmed: true }) && redraw(), 1000 * SECONDS_BEFORE_A_REMOVAL);
  redraw();
}

$("really-delete").addEventListener("click", () => {
  const at = placeOf(photo.id);
  const next = at >= 0 && (photos[at + 1] ?? photos[at - 1]);
  removePhoto(photo);
  askToRemove(false);
  $("viewer").focus();
  if (next) go({ view: next.id });
  else uncover();
});
const similar = () => searchWith({ id: photo.id });
const CLICKS = { previous: () => step(-1), next: () => step(1), similar, close: uncover, delete: () => askToRemove(true), "keep-photo": () => askToRemove(false) };
for (const [id, act] of Object.entries(CLICKS)) $(id).addEventListener("click", act);
onSwipe($("view-picture"), step);
$("relabel").addEventListener("submit", (event) => {
  event.preventDefault();
  edit("add", tagsIn($("new-label").value));
  $("new-label").value = "";
  $("viewer").focus(); // So that the keys work again.
});
$("new-label").addEventListener("keydown", (event) => event.key === "Escape" && $("viewer").focus());
// A held Enter presses a button once.
addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && event.preventDefault());

const names = (count) => suggested.slice(0, count).map((tag) => tag.label);
shortcuts(() => photo, { arrowleft: CLICKS.previous, arrowright: CLICKS.next, s: similar, escape: () => (question ? askToRemove(false) : uncover()) });
shortcuts(() => photo && info.writable, {
  y: () => edit("add", names(1)),
  n: () => edit("remove", names(1)),
  a: () => edit("add", names()),
  t: () => $("new-label").focus(),
});
