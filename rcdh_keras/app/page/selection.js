// Ticking many photos, and the form that tags them all.
import { onDraw, redraw } from "./drawing.js";
import { $, counted, shortcuts, write } from "./elements.js";
import { relabel, tagsIn } from "./library.js";
import { list, photos, placeOf } from "./results.js";
import { isCovered } from "./state.js";

const chosen = new Set();
let chosenIn = null;
let last = null;

export const isSelected = (photo) => chosen.has(photo.id);
const selected = () => photos.filter(isSelected);

export function select(photo, isRange = false) {
  const ends = [placeOf(photo.id), placeOf(isRange ? last : photo.id)].filter((at) => at >= 0);
  const act = isSelected(photo) ? "delete" : "add";
  for (const { id } of photos.slice(Math.min(...ends), Math.max(...ends) + 1)) chosen[act](id);
  last = photo.id;
  redraw();
}

function selectNone() {
  if ($("selection").contains(document.activeElement)) $("to-photos").click();
  chosen.clear();
  redraw();
}

onDraw(() => {
  if (chosenIn !== list) chosen.clear();
  chosenIn = list;
  const count = chosen.size && selected().length;
  $("selection").hidden = !count || isCovered();
  write("selected", counted(count, "photo"));
  write("select-all", `All ${photos.length.toLocaleString()}`);
  document.body.classList.toggle("selecting", count > 0);
});

$("select-all").addEventListener("click", () => {
  photos.forEach(({ id }) => chosen.add(id));
  redraw();
});
$("select-none").addEventListener("click", selectNone);
$("selection").addEventListener("submit", (event) => {
  event.preventDefault();
  relabel(selected(), { [event.submitter?.value ?? "add"]: tagsIn($("many-labels").value) });
  $("many-labels").value = "";
  $("selection").focus(); // So that the keys work again.
});
$("many-labels").addEventListener("keydown", (event) => event.key === "Escape" && $("selection").focus());
shortcuts(() => !$("selection").hidden, { escape: selectNone, t: () => $("many-labels").focus() });
