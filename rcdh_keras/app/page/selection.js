// Ticking many photos, and the bar that tags them all.
import { change, tagsIn } from "./edits.js";
import { $, counted } from "./elements.js";

const boxes = () => [...document.querySelectorAll("#grid .select")];
const chosen = new Set();
let last = null;

export function selectable(box, id) {
  Object.assign(box, { value: id, checked: chosen.has(String(id)), ariaLabel: `Select ${id}` });
  box.addEventListener("click", (event) => {
    const all = boxes();
    const ends = [all.indexOf(box), all.findIndex((one) => one.value === last)].sort((a, b) => a - b);
    last = box.value;
    select(event.shiftKey && ends[0] >= 0 ? all.slice(ends[0], ends[1] + 1) : [box], box.checked);
  });
}

function select(some, on) {
  for (const box of some) {
    box.checked = on;
    chosen[on ? "add" : "delete"](box.value);
  }
  $("selection").hidden = !chosen.size;
  $("selected").textContent = counted(chosen.size, "photo");
  document.body.classList.toggle("selecting", chosen.size > 0);
}

export const deselect = (id) => select([{ value: String(id) }], false);
export function selectNone() {
  chosen.clear();
  select(boxes(), false);
}

$("select-all").addEventListener("click", () => select(boxes(), true));
$("select-none").addEventListener("click", selectNone);
$("selection").addEventListener("submit", (event) => {
  event.preventDefault();
  const [names, ids] = [tagsIn($("many-labels").value), [...chosen]];
  $("many-labels").value = "";
  if (names.length) change(() => ids.map((id) => ({ id, [event.submitter?.value ?? "add"]: names })));
});
addEventListener("keydown", (event) => {
  if (!chosen.size || $("viewer").open || event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key === "Escape") selectNone();
  if (event.key !== "t" || event.target.matches?.("input[type=text]")) return;
  event.preventDefault();
  $("many-labels").focus();
});
