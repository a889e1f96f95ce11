// The results, which grow as the page is scrolled.
import { current, go, hasPhoto, hasWords, searchWith } from "./address.js";
import { $, counted, element, nameOf, say } from "./elements.js";
import { deselect, selectNone, selectable } from "./selection.js";
import { ask, picture, send } from "./service.js";

const PAGE = 48;
const MAX_K = 1000;
export const photos = [];
let wanted = []; // Labels to point out.
let passed = 0; // How much of the service's list has been read.
let running = null;
let loading = null;

function card(photo) {
  const item = $("card").content.firstElementChild.cloneNode(true);
  const part = (selector) => item.querySelector(selector);
  part("img").src = picture(photo.id);
  part("img").addEventListener("error", () => part("img").replaceWith(element("span", "No picture", "missing")));
  Object.assign(part(".name"), { textContent: nameOf(photo).split("/").pop(), title: photo.id });
  item.classList.toggle("unlikely", photo.likely === false);
  item.classList.toggle("tagged", photo.labels.length > 0);
  selectable(part(".select"), photo.id);
  const [shared, others] = [true, false].map((is) => photo.labels.filter((name) => wanted.includes(name) === is));
  part(".labels").append(
    ...shared.map((name) => element("span", name, "label shared")),
    ...others.map((name) => element("span", name, "label")),
  );
  part(".open").ariaLabel = `View ${nameOf(photo)}`;
  part(".open").addEventListener("click", () => go({ view: photo.id }));
  part(".similar").ariaLabel = `Find photos like ${nameOf(photo)}`;
  part(".similar").addEventListener("click", () => searchWith({ id: photo.id }));
  return item;
}

async function nextPage(state, signal) {
  const { id, word, without, file, label, look, untagged } = state;
  if (!hasPhoto(state) && !hasWords(state)) return ask("photos", { start: passed, k: PAGE, label, untagged }, { signal });
  const canLook = hasPhoto(state) && !$("look-control").dataset.off;
  const options = { k: Math.min(passed + PAGE, MAX_K), label, word, without, look: canLook ? look : null };
  const all = await (file ? send("search", file, options, signal) : ask("search", { ...options, id }, { signal }));
  return all.slice(passed);
}

async function load(fresh) {
  running?.abort();
  const { signal } = (running = new AbortController());
  const state = current();
  if (fresh) passed = 0;
  $("grid").ariaBusy = String(fresh);
  try {
    const page = await nextPage(state, signal);
    if (fresh) empty();
    const added = page.filter((photo) => placeOf(photo.id) < 0);
    passed += page.length;
    photos.push(...added);
    $("grid").append(...added.map(card));
    $("more").hidden = page.length < PAGE;
    say(summary(state));
    nearTheEnd.unobserve($("more")); // So that it looks again, on a screen that one page does not fill.
    nearTheEnd.observe($("more"));
  } catch (error) {
    if (signal.aborted) return;
    if (fresh) empty();
    $("more").hidden = fresh;
    say(error.message, true);
  }
  $("grid").ariaBusy = "false";
  loading = null;
}

function summary(state) {
  const likely = photos.filter((photo) => photo.likely).length;
  if (state.untagged) return photos.length ? "Photos without tags. Open one to tag it." : "Every photo has a tag.";
  if (!photos.length) return state.label.length || hasWords(state) ? "No photo has all of these labels." : "The index is empty.";
  if (hasWords(state) && !likely) return "No photo is likely to show this. These come nearest.";
  if (hasWords(state) && likely < photos.length) return `${counted(likely, "likely photo")}, then the next nearest`;
  if (hasPhoto(state) || hasWords(state)) return `The ${counted(photos.length, "nearest photo")}`;
  return state.label.length ? `Tagged ${state.label.join(" and ")}` : `Pick a photo${$("pick").hidden ? "" : ", or drop or paste your own"}.`;
}

function empty() {
  selectNone();
  photos.length = 0;
  $("grid").replaceChildren();
}

export const placeOf = (id) => photos.findIndex((photo) => String(photo.id) === String(id));
export const showPhotos = () => (loading = load(true));
export const showMore = () => (loading ??= $("more").hidden ? null : load(false));
export const focusOn = (id) => $("grid").children[placeOf(id)]?.querySelector(".open").focus();

export function pointOut(labels) {
  wanted = labels;
  if ($("grid").ariaBusy !== "true") $("grid").replaceChildren(...photos.map(card));
}

// `labels` is null for a photo that was removed. One that was relabelled goes to the service's end.
export function changed(id, labels) {
  const at = placeOf(id);
  if (at < 0) return;
  passed = Math.max(passed - 1, 0);
  if (labels) {
    const hadFocus = $("grid").children[at].contains(document.activeElement);
    $("grid").children[at].replaceWith(card(Object.assign(photos[at], { labels })));
    return hadFocus && focusOn(id);
  }
  deselect(id);
  photos.splice(at, 1);
  $("grid").children[at].remove();
}

// New uploads are last in the service's list.
export function putFirst(added) {
  for (const photo of added.filter(({ id }) => placeOf(id) >= 0)) changed(photo.id, null);
  photos.unshift(...added);
  $("grid").prepend(...added.map(card));
  scrollTo(0, 0);
}

addEventListener("edited", ({ detail }) => detail?.forEach((photo) => changed(photo.id, photo.labels)));
const nearTheEnd = new IntersectionObserver((seen) => seen.at(-1).isIntersecting && showMore(), { rootMargin: "400px" });
$("more").addEventListener("click", showMore);
