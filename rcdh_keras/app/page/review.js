// Asks about the photos that teach a new encoder most, one yes or no at a time.
import { loaded, onDraw, redraw } from "./drawing.js";
import { $, counted, nameOf, shortcuts, write } from "./elements.js";
import { preload, showPicture } from "./large_picture.js";
import { info, relabel, tagsIn } from "./library.js";
import { isUndone, own, sent, unsaved } from "./queue.js";
import { ask } from "./service.js";
import { go, state, uncover } from "./state.js";

const AT_A_TIME = 30;
const SECONDS_TO_LOOK = 0.25; // So that a double tap does not answer the next question unseen.
let round = null; // Its `questions`, how many `batches` were read, and whether the last brought none.
let current = null;
let shownAt = Infinity;

const keyOf = ({ id, label }) => JSON.stringify([String(id), label]);

// From the queue, so that an undo brings its question back.
function answered() {
  const answers = own().filter((edit) => edit.kind === "labels" && edit.photos.length === 1 && edit.key > round.since);
  for (const edit of answers) round.answers.set(edit.key, isUndone(edit) ? null : keyOf({ id: edit.photos[0].id, label: edit.add[0] ?? edit.remove[0] }));
  return new Set([...round.answers.values()].filter(Boolean));
}

async function readMore(one, signal) {
  if (!one.batches) await sent();
  const k = Math.min(AT_A_TIME + one.skipped.size + unsaved().length, 1000);
  try {
    const found = await ask("questions", { k, label: one.labels }, { signal });
    const known = new Set(one.questions.map(keyOf));
    const added = found.filter((question) => !known.has(keyOf(question)));
    one.questions.push(...added);
    one.ending = added.length ? null : "Nothing is left to ask.";
  } catch (error) {
    if (!error.isFinal) throw error;
    one.ending = error.message;
  }
  one.batches += 1;
}

onDraw(() => {
  $("review").hidden = state.panel !== "review" || !info?.writable;
  if ($("review").hidden) return void (round = current = null);
  if (String(round?.labels) !== String(state.about)) {
    round = { labels: state.about, since: String(Date.now()), questions: [], answers: new Map(), skipped: new Set(), batches: 0, ending: null };
    $("about").value = state.about.join(", ");
    $("review").focus();
  }
  const [one, done] = [round, answered()];
  const open = one.questions.filter((question) => !done.has(keyOf(question)) && !one.skipped.has(keyOf(question)));
  if (open.length < 5 && !one.ending) loaded("the questions", `${one.since} ${one.batches}`, (signal) => readMore(one, signal));
  if (open[0] !== current) {
    shownAt = Infinity;
    $("review-picture").replaceChildren();
    delete $("review-picture").dataset.id;
    if (open[1]) preload(open[1].id);
  }
  const shown = (current = open[0]);
  if (shown) showPicture($("review-picture"), shown.id, () => { if (shown === current) shownAt = Math.min(shownAt, performance.now()); });
  write("question", shown ? `Does it show “${shown.label}”?` : one.ending ?? "Choosing photos…");
  write("review-name", shown ? nameOf(shown) : "");
  write("review-count", done.size ? `${counted(done.size, "answer")}. They count from the next training on.` : "");
  $("answers").hidden = !shown;
});

function answer(how) {
  if (current && performance.now() - shownAt > 1000 * SECONDS_TO_LOOK) relabel([current], { [how]: [current.label] });
}

function skip() {
  if (current) round.skipped.add(keyOf(current));
  redraw();
}

const ACTS = { y: () => answer("add"), n: () => answer("remove"), arrowright: skip, escape: uncover };
for (const [id, act] of Object.entries({ yes: ACTS.y, no: ACTS.n, skip, "close-review": uncover })) $(id).addEventListener("click", act);
shortcuts(() => round, ACTS);
$("to-review").addEventListener("click", () => go({ panel: "review" }));
$("ask-about").addEventListener("submit", (event) => {
  event.preventDefault();
  go({ panel: "review", about: tagsIn($("about").value) });
  $("review").focus();
});
$("about").addEventListener("keydown", (event) => event.key === "Escape" && $("review").focus());
