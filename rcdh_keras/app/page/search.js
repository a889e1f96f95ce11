// Starts the page, and redraws the parts that a new address changes.
import { NO_QUERY, current, go, searchWith } from "./address.js";
import { completeFrom } from "./completion.js";
import { knowLabels, tell } from "./edits.js";
import { $, counted, say } from "./elements.js";
import { showFilters } from "./filters.js";
import { putFirst, showPhotos } from "./grid.js";
import { showQuery } from "./query.js";
import { ask, send } from "./service.js";
import { showViewer } from "./viewer.js";

let info = null;
let drawn = {};

async function showInfo() {
  info = await ask("info");
  $("size").textContent = `${counted(info.photos, "photo")}, ${info.bits}-bit codes`;
  Object.assign($("notice"), { textContent: info.notice ?? "", hidden: !info.notice });
  $("pick").hidden = Boolean(info.vector_width); // Its encoder takes no photos.
  $("add").hidden = $("pick").hidden || !info.writable;
  document.body.classList.toggle("writable", Boolean(info.writable));
  $("look-control").dataset.off = info.look_bits ? "" : "true";
  knowLabels([...new Set([...info.labels, ...(info.words ?? [])])]);
  $("text").disabled = !info.labels.length && !info.words && !info.text;
}

async function showCounts() {
  const { label } = current();
  const found = Object.entries(await ask("labels", { label }).catch(() => ({})));
  if (String(label) !== String(current().label)) return;
  // Milvus does not count very many labels.
  const counts = new Map(found.length || !info.photos ? found.sort((a, b) => b[1] - a[1]) : info.labels.map((name) => [name, 0]));
  showFilters(counts);
  completeFrom(info.words ?? [], counts, info.text);
}

function show() {
  const state = current();
  const file = state.file && [state.file.name, state.file.size, state.file.lastModified];
  const now = { ...state, file };
  const differs = (...names) => names.some((name) => JSON.stringify(now[name]) !== JSON.stringify(drawn[name]));
  if (differs("view") || state.view !== null) showViewer(info);
  if (differs("id", "word", "without", "file", "label", "untagged", "look")) showPhotos();
  if (differs("id", "word", "without", "file", "label")) showQuery(info);
  if (differs("label", "untagged")) showCounts();
  $("look").value = state.look;
  drawn = now;
}

async function add(files) {
  const [added, faults] = [[], []];
  for (const file of files) {
    say(`Adding ${file.name}, ${added.length + faults.length + 1} of ${files.length}`);
    await send("photos", file).then((photo) => added.push(photo), (error) => faults.push(`${file.name}: ${error.message}`));
  }
  await showInfo();
  const copies = added.filter((photo) => "same_as" in photo).map((photo) => `${photo.name} is identical to ${photo.same_as}.`);
  if (files.length === 1 && added.length) {
    searchWith({ id: added[0].id, view: added[0].id, label: [] });
    return tell(copies.join(" "));
  }
  go({ ...NO_QUERY, label: [], untagged: null });
  await showPhotos();
  putFirst(added);
  say([`Added ${counted(added.length, "photo")}.`, ...faults, ...copies].join(" "), faults.length > 0);
}

const fail = (error) => say(error.message, true);
$("add").addEventListener("click", () => $("files").click());
$("files").addEventListener("change", () => {
  add([...$("files").files]).catch(fail);
  $("files").value = "";
});
addEventListener("edited", () => showInfo().then(showCounts, fail));
showInfo().then(() => {
  addEventListener("popstate", show);
  show();
}, fail);
