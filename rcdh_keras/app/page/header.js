// What the library is and can do, and how far its indexing has come.
import { onDraw } from "./drawing.js";
import { $, counted, fill, h, write } from "./elements.js";
import { info, knownLabels } from "./library.js";
import { state } from "./state.js";

let opener = null; // Of the panel that covers the page.

onDraw(() => {
  const isCovered = Boolean(info) && (state.view !== null || state.panel === "changes" || (state.panel === "review" && Boolean(info.writable)));
  if (isCovered && !$("top").inert && state.panel) opener = document.activeElement;
  $("top").inert = $("list").inert = isCovered;
  document.body.classList.toggle("covered", isCovered);
  if (!isCovered && opener) {
    opener.focus();
    opener = null;
  }
  if (!info) return;
  const { done, total, stopped } = info.indexing ?? {};
  write("size", counted(info.photos, "photo"));
  write("notice", info.notice ?? "");
  $("indexing").hidden = !total;
  if (total) {
    Object.assign($("progress"), { max: total, value: done });
    const count = `${done.toLocaleString()} of ${counted(total, "photo")}`;
    write("progress-text", stopped ? `Indexing stopped at ${count}. Run rcdh update to go on.` : `Indexing: ${count}. You can search those already.`);
  }
  $("pick").hidden = Boolean(info.vector_width); // Its encoder takes no photos.
  $("add").hidden = $("pick").hidden || !info.writable;
  $("to-review").hidden = !info.writable || !(info.words || info.text);
  $("to-changes").hidden = !info.writable;
  document.body.classList.toggle("writable", Boolean(info.writable));
  const names = knownLabels().slice(0, 1000);
  if ($("known-labels").dataset.names !== String(names)) fill($("known-labels"), names.map((value) => h("option", { value })));
  $("known-labels").dataset.names = names;
});
