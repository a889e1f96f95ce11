// Makes and places elements. Names and labels are other people's text, and go in only as text nodes.
export const $ = (id) => document.getElementById(id);

// `on...` names listeners, and all else attributes. What is false or missing is left out.
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat().filter(Boolean));
  return element;
}

// The second press of a double click does not count, since by then another button may lie there.
export function button(text, act, attributes = {}) {
  const onclick = (event) => event.detail > 1 || act(event);
  return h("button", { type: "button", class: "chip", onclick, ...attributes }, text);
}

// A child that looks the same stays, with its listeners, so give it a `data-key` of all that they use.
// If the focus is on one that goes, it moves to the one with its key, or else to the container.
export function fill(container, ...children) {
  const focused = container.contains(document.activeElement) && document.activeElement;
  const old = [...container.children];
  const placed = children.flat().filter(Boolean).map((child) => {
    const at = old.findIndex((one) => one.isEqualNode(child));
    return at < 0 ? child : old.splice(at, 1)[0];
  });
  old.forEach((child) => child.remove());
  placed.forEach((child, at) => container.children[at] === child || container.insertBefore(child, container.children[at] ?? null));
  if (!focused || focused === document.activeElement) return;
  const twin = [...container.querySelectorAll("[data-key]")].find((one) => one.dataset.key === focused.dataset.key);
  (twin ?? container.closest("[tabindex]"))?.focus({ preventScroll: true });
}

// Leaves a text alone that has not changed, or a screen reader would say it again.
export function write(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text;
}

export const counted = (count, noun) => `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;
export const nameOf = (photo) => photo.name ?? String(photo.id);
export const percent = (score) => `${Math.round(100 * score)}%`;
export const toggled = (list, name) => (list.includes(name) ? list.filter((one) => one !== name) : [...list, name]);
export const some = (names) => names.slice(0, 3).join(", ") + (names.length > 3 ? ` and ${(names.length - 3).toLocaleString()} more` : "");

export const isTyping = (event) => event.target.matches?.("select, input:not([type=checkbox], [type=range], [type=file])");

// Single keys, while `when` holds and nobody types. A key that is held down acts once, unless it is an arrow.
export function shortcuts(when, acts) {
  addEventListener("keydown", (event) => {
    const act = acts[event.key?.toLowerCase()];
    if (!act || event.defaultPrevented || isTyping(event) || event.altKey || event.ctrlKey || event.metaKey || !when()) return;
    event.preventDefault();
    if (!event.repeat || event.key.startsWith("Arrow")) act();
  });
}
