// One photo at full size, and its editing.
import { NO_QUERY, current, go, searchWith } from "./address.js";
import { change, inTurn, tagsIn, tell } from "./edits.js";
import { $, chip, element, nameOf } from "./elements.js";
import * as grid from "./grid.js";
import { ask, picture } from "./service.js";

const SIZE = 1920;
let photo = null; // With its `suggested` tags.
let info = null;

const fail = (error) => tell(error.message, true);

export function showViewer(about) {
  const { view } = current();
  info = about;
  if (view === null) {
    if (!$("viewer").open) return;
    $("viewer").close();
    return grid.focusOn(photo.id);
  }
  const shown = (photo = { labels: [], ...grid.photos[grid.placeOf(view)], id: view, suggested: [] });
  Object.assign($("view-photo"), { src: picture(view, SIZE), hidden: false });
  $("new-label").value = "";
  $("relabel").hidden = $("delete").hidden = !info.writable;
  Object.assign($("delete"), { textContent: "Remove", className: "" });
  tell("");
  showLabels();
  if (!$("viewer").open) $("viewer").showModal();
  inTurn(() => refresh(shown));
}

async function refresh(shown) {
  const { id } = shown;
  // A photo that was indexed without label scores may have no suggestions to give.
  const [stored, suggested] = await Promise.all([ask("photo", { id }), info.words ? ask("tags", { id }).catch(() => []) : []]);
  Object.assign(shown, stored, { suggested });
  showLabels();
}

function showLabels() {
  const hadFocus = $("view-labels").contains(document.activeElement) || $("suggested").contains(document.activeElement);
  $("view-title").textContent = nameOf(photo);
  $("view-labels").replaceChildren(...photo.labels.map((name) => (info.writable
    ? chip(`${name} ✕`, () => edit("remove", () => [name]), { ariaLabel: `Take off ${name}` })
    : chip(name, () => go({ ...NO_QUERY, untagged: null, label: [name] }), { title: `Show all with ${name}` }))));
  $("suggestions").hidden = !photo.suggested.length;
  $("suggested").replaceChildren(...photo.suggested.map(({ label, score }) => {
    const item = element("li", "");
    item.append(element("span", label), element("small", `${Math.round(100 * score)}%`));
    if (info.writable) {
      item.append(
        chip("Yes", () => edit("add", () => [label]), { ariaLabel: `Accept ${label}` }),
        chip("No", () => edit("remove", () => [label]), { ariaLabel: `Reject ${label}` }),
      );
    }
    return item;
  }));
  if (hadFocus) $("close").focus();
}

// `pick` gets the suggestions that are left when its turn has come, so that keys can be quick.
function edit(how, pick) {
  const edited = photo;
  change(() => {
    const names = pick(edited.suggested.map((tag) => tag.label));
    return names.length ? [{ id: edited.id, [how]: names }] : [];
  });
  inTurn(() => refresh(edited));
}

async function step(by) {
  const at = grid.placeOf(photo.id) + by;
  if (at >= grid.photos.length) await grid.showMore();
  if (grid.photos[at]) go({ view: grid.photos[at].id }, { replace: true });
}

async function remove() {
  if ($("delete").className !== "danger") {
    return Object.assign($("delete"), { textContent: "Remove? Its file stays", className: "danger" });
  }
  const { id } = photo;
  await ask("photo", { id }, { method: "DELETE" });
  const at = grid.placeOf(id);
  grid.changed(id, null);
  const next = grid.photos[Math.min(at, grid.photos.length - 1)];
  go(current().id === id ? NO_QUERY : { view: next?.id ?? null }, { replace: true });
  dispatchEvent(new Event("edited"));
}

const close = () => go({ view: null }, { replace: true });
const similar = () => searchWith({ id: photo.id });
$("previous").addEventListener("click", () => step(-1));
$("next").addEventListener("click", () => step(1));
$("similar").addEventListener("click", similar);
$("delete").addEventListener("click", () => remove().catch(fail));
$("close").addEventListener("click", close);
$("viewer").addEventListener("cancel", close);
$("view-photo").addEventListener("error", () => {
  $("view-photo").hidden = true;
  ask("thumbnail", { id: photo.id }).catch(fail); // For the reason.
});
$("relabel").addEventListener("submit", (event) => {
  event.preventDefault();
  const names = tagsIn($("new-label").value);
  $("new-label").value = "";
  if (names.length) edit("add", () => names);
  else $("close").focus(); // So that the keys work again.
});
addEventListener("edited", ({ detail }) => {
  const own = $("viewer").open && detail?.find(({ id }) => String(id) === String(photo.id));
  if (own) inTurn(() => refresh(photo));
});

const BROWSING = { arrowleft: () => step(-1), arrowright: () => step(1), s: similar };
const TAGGING = {
  y: () => edit("add", (names) => names.slice(0, 1)),
  n: () => edit("remove", (names) => names.slice(0, 1)),
  a: () => edit("add", (names) => names),
  t: () => $("new-label").focus(),
};
addEventListener("keydown", (event) => {
  const typing = event.target === $("new-label") && (event.target.value || !event.key.startsWith("Arrow"));
  const act = { ...BROWSING, ...(info?.writable && TAGGING) }[event.key.toLowerCase()];
  if (!$("viewer").open || !act || typing || event.altKey || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  act();
});
