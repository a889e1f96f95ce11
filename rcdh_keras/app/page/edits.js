// Changes to labels, and their undoing. One at a time, since each builds on the last.
import { $, counted } from "./elements.js";
import { patch } from "./service.js";

const done = []; // For each change, the edits that undo it.
let queue = Promise.resolve();
let known = [];

export const knowLabels = (names) => {
  known = names;
  $("known-labels").replaceChildren(...names.map((name) => new Option(name)));
};

// A comma separates tags, unless it is part of a label that exists. A label keeps its spelling.
export function tagsIn(text) {
  const names = known.includes(text.trim()) ? [text.trim()] : text.split(",").map((name) => name.trim());
  const spelled = (name) => (known.includes(name) ? name : known.find((one) => one.toLowerCase() === name.toLowerCase()));
  return [...new Set(names.filter(Boolean).map((name) => spelled(name) ?? name))];
}

export function inTurn(work) {
  return (queue = queue.then(work).catch((error) => tell(error.message, true)));
}

// `plan` is asked for the edits when their turn has come.
export const change = (plan) => inTurn(async () => {
  const edits = await plan();
  if (!edits.length) return;
  done.push((await store(edits)).undo);
  const { add = [], remove = [] } = edits[0];
  const what = add.length ? `Added ${add.join(", ")}` : `Ruled out ${remove.join(", ")}`;
  tell(edits.length > 1 ? `${what} for ${counted(edits.length, "photo")}.` : `${what}.`);
});

export const undo = () => inTurn(async () => {
  if (!done.length) return tell("There is nothing to undo.");
  const { photos } = await store(done.pop());
  tell(`Undone, for ${photos.length > 1 ? counted(photos.length, "photo") : photos[0].name ?? photos[0].id}.`);
});

async function store(edits) {
  const answer = await patch(edits);
  dispatchEvent(new CustomEvent("edited", { detail: answer.photos }));
  return answer;
}

export function tell(text, failed = false) {
  for (const line of document.querySelectorAll(".last-edit")) {
    line.hidden = !text && !done.length;
    Object.assign(line.querySelector("p"), { textContent: text, className: failed ? "error" : "" });
    line.querySelector("button").hidden = !done.length;
  }
}

for (const button of document.querySelectorAll(".last-edit button")) button.addEventListener("click", undo);
addEventListener("keydown", (event) => {
  const hasText = event.target.matches?.("input[type=text]") && event.target.value;
  const withModifier = (event.ctrlKey || event.metaKey) && !event.shiftKey && event.key === "z";
  const alone = event.key === "u" && !event.target.matches?.("input[type=text]") && !event.ctrlKey && !event.metaKey;
  if (hasText || !(withModifier || alone) || !document.body.classList.contains("writable")) return;
  event.preventDefault();
  undo();
});
