// A photo at full size, over its thumbnail. Each photo gets new elements, so none shows in another's place.
import { h } from "./elements.js";
import { picture } from "./service.js";

const SIZE = 1920;
const SWIPE = 50;

export const preload = (id) => { new Image().src = picture(id, SIZE); };

// `onShown` is called once the photo can be seen, or has failed.
export function showPicture(container, id, onShown = () => {}) {
  if (container.dataset.id === String(id)) return;
  container.dataset.id = id;
  const small = h("img", { src: picture(id), alt: "", draggable: "false", onload: onShown });
  const large = h("img", { src: picture(id, SIZE), alt: "", class: "large", draggable: "false", onload: onShown });
  small.addEventListener("error", () => small.remove());
  large.addEventListener("load", () => small.remove());
  large.addEventListener("error", () => {
    const again = h("button", { type: "button" }, "Try again");
    again.addEventListener("click", () => {
      delete container.dataset.id;
      showPicture(container, id, onShown);
    });
    large.replaceWith(h("p", { role: "alert" }, "The picture did not load. The service may be down, or its file gone.", again));
    onShown();
  });
  container.replaceChildren(small, large);
}

// `act` gets 1 for a swipe to the left, and -1 for one to the right.
export function onSwipe(element, act) {
  let start = null;
  element.addEventListener("pointerdown", (event) => { start = event.isPrimary && event.pointerType !== "mouse" ? event : null; });
  element.addEventListener("pointerup", (event) => {
    const [across, down] = start ? [event.clientX - start.clientX, event.clientY - start.clientY] : [0, 0];
    if (Math.abs(across) > Math.max(SWIPE, 2 * Math.abs(down)) && visualViewport.scale < 1.1) act(-Math.sign(across));
    start = null;
  });
}
