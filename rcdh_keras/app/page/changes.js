// The library's recent changes and its removed photos, each with its undo.
import { loaded, onDraw } from "./drawing.js";
import { $, button, fill, h, shortcuts } from "./elements.js";
import { info, revision } from "./library.js";
import { enqueue, unsaved } from "./queue.js";
import { ask, picture } from "./service.js";
import { go, state, uncover } from "./state.js";

const MOST = { changes: 100, removed: 1000 };
let opening = null;

function item({ number, time, what, labels, photos, undone }, verb) {
  const isWaiting = unsaved().some((edit) => edit.number === number);
  const undo = () => enqueue({ kind: "undo", number, what, photos: [] });
  const text = labels.length ? `${what}: ${labels.slice(0, 8).join(", ")}` : what;
  return h("li", {},
    photos.length ? h("img", { src: picture(photos[0]), alt: "", loading: "lazy" }) : h("span", { class: "no-picture" }),
    h("span", {}, text, h("small", {}, new Date(time).toLocaleString())),
    undone || isWaiting ? h("small", {}, undone ? "Undone" : "Not saved yet") : info.writable && button(verb, undo, { "aria-label": `${verb}: ${text}`, "data-key": number }));
}

onDraw(() => {
  $("log").hidden = state.panel !== "changes" || !info;
  if ($("log").hidden) return void (opening = null);
  if (!opening) $("log").focus();
  opening ??= Date.now();
  for (const [id, what, verb] of [["changes", "the recent changes", "Undo"], ["removed", "the removed photos", "Bring back"]]) {
    const found = loaded(what, opening, (signal) => ask("changes", { k: MOST[id], removals: id === "removed" }, { signal }), revision);
    fill($(id), found?.length === 0 ? h("li", {}, h("small", {}, "None")) : (found ?? []).map((change) => item(change, verb)));
  }
});

$("to-changes").addEventListener("click", () => go({ panel: "changes" }));
$("close-log").addEventListener("click", uncover);
shortcuts(() => opening, { escape: uncover });
