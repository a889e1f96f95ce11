// The bar at the bottom: what failed, what is not saved, uploads, and the last edit. Nothing ever covers it.
import { failures, onDraw, redraw, retryFailures } from "./drawing.js";
import { $, button, counted, fill, h, isTyping, shortcuts, some, write } from "./elements.js";
import { info } from "./library.js";
import * as queue from "./queue.js";
import { go } from "./state.js";

const MOST_LISTED = 200;
const SECONDS_OF_GRACE = 1; // An edit that is saved sooner needs no warning.
let graceTimer = null;

function photosOf({ photos, count = photos.length }) {
  const names = photos.slice(0, 3).map(({ name }) => name).join(", ");
  return count > 3 ? `${names} and ${(count - 3).toLocaleString()} more` : names;
}

function inWords(edit, isDone) {
  const [labels, photos] = [some([...(edit.add ?? []), ...(edit.remove ?? [])]), photosOf(edit)];
  const target = queue.targetOf(edit);
  if (edit.kind === "undo") return `${isDone ? "Undone" : "Undo"}: ${target ? inWords(target, true) : edit.what ?? photos}`;
  if (edit.kind === "labels" && edit.add.length) return `${isDone ? "Added" : "Add"} ${labels} to ${photos}`;
  if (edit.kind === "labels") return `${isDone ? "Ruled" : "Rule"} out ${labels} for ${photos}`;
  return edit.kind === "removal" ? `${isDone ? "Removed" : "Remove"} ${photos}` : photos;
}

function row(edit) {
  const { key, status, error, sameAs, photos } = edit;
  const action = (text, act) => button(text, act, { "aria-label": `${text}: ${inWords(edit)}`, "data-key": `${key} ${text}` });
  const note = status === "saved" ? `saved${sameAs === undefined ? "" : `, and identical to ${sameAs}`}` : status === "refused" ? `not saved. ${error}` : "not saved yet";
  return h("li", { "data-status": status }, h("span", {}, `${inWords(edit)}: `, h("span", { class: status === "refused" && "error" }, note)),
    status === "saved" && action("Show", () => go({ view: photos[0].id, panel: null })),
    status === "refused" && [action("Try again", () => queue.retry(edit)), action("Dismiss", () => queue.dismiss(edit))]);
}

function drawUnsaved() {
  const edits = queue.unsaved().filter((edit) => edit.kind !== "upload");
  const isLate = (edit) => edit.error || Date.now() - parseInt(edit.key, 10) >= 1000 * SECONDS_OF_GRACE;
  $("unsaved").hidden = !edits.some(isLate);
  clearTimeout(graceTimer);
  if (edits.length && $("unsaved").hidden) graceTimer = setTimeout(redraw, 1000 * SECONDS_OF_GRACE);
  const cause = edits.find((edit) => edit.status === "waiting" && edit.error)?.error;
  write("unsaved-count", `${counted(edits.length, "edit")} not saved.${cause ? ` ${cause} The page keeps trying.` : ""}`);
  $("send-now").hidden = !cause;
  fill($("unsaved-list"), edits.slice(0, MOST_LISTED).map(row));
}

function drawUploads() {
  const uploads = queue.all().filter((edit) => edit.kind === "upload");
  const [refused, waiting, saved] = ["refused", "waiting", "saved"].map((status) => uploads.filter((edit) => edit.status === status));
  const cause = waiting.find((edit) => edit.error)?.error;
  $("uploads").hidden = !uploads.length;
  write("uploads-count", [
    `Added ${saved.length.toLocaleString()} of ${counted(uploads.length, "photo")}.`,
    refused.length && `${refused.length.toLocaleString()} could not be added.`,
    cause && `${cause} The page keeps trying.`,
  ].filter(Boolean).join(" "));
  $("close-uploads").hidden = waiting.length > 0;
  fill($("uploads-list"), [refused, saved.slice(-MOST_LISTED), waiting].flatMap((part) => part.slice(0, MOST_LISTED)).map(row));
}

function drawLast() {
  const last = queue.own().findLast((edit) => edit.kind !== "upload");
  const outcome = { saved: last?.change ? `${inWords(last, true)}.` : `Nothing changed for ${last && photosOf(last)}.`, waiting: last?.error ? "" : "Saving…" };
  write("last-edit", outcome[last?.status] ?? "");
  $("undo").ariaDisabled = String(!queue.lastToUndo() && !queue.own().some((edit) => edit.kind === "undo" && edit.status !== "saved"));
  $("last").hidden = !last || !info?.writable;
}

onDraw(() => {
  const failed = failures();
  const causes = [...new Set(failed.map(({ error }) => error.message))];
  $("failures").hidden = !failed.length;
  write("failure", failed.length ? `Could not load ${some(failed.map(({ what }) => what))}. ${causes.join(" ")}` : "");
  drawUnsaved();
  drawUploads();
  drawLast();
});

$("load-again").addEventListener("click", retryFailures);
$("send-now").addEventListener("click", () => queue.retry());
$("close-uploads").addEventListener("click", () => queue.all().filter((edit) => edit.kind === "upload" && edit.status !== "waiting").forEach(queue.forget));
$("undo").addEventListener("click", (event) => event.detail > 1 || queue.undo());
shortcuts(() => info?.writable, { u: queue.undo });
addEventListener("keydown", (event) => {
  const isUndo = (event.ctrlKey || event.metaKey) && !event.shiftKey && event.key === "z";
  if (!isUndo || isTyping(event) || !info?.writable) return;
  event.preventDefault();
  if (!event.repeat) queue.undo();
});
new ResizeObserver(() => document.documentElement.style.setProperty("--bar", `${$("bar").offsetHeight}px`)).observe($("bar"));
