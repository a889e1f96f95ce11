// Names and labels are other people's text: they go into the page through textContent only.
export const $ = (id) => document.getElementById(id);

export function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

export function chip(text, onClick, properties = {}) {
  const button = Object.assign(element("button", text, "chip"), { type: "button", ...properties });
  button.addEventListener("click", onClick);
  return button;
}

export function say(text, failed = false) {
  Object.assign($("status"), { textContent: text, className: failed ? "error" : "" });
}

export const counted = (count, noun) => `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;
export const nameOf = (photo) => photo.name ?? String(photo.id);
