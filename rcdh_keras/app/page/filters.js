// The chips of labels, with how many photos have each.
import { NO_QUERY, current, go, toggled } from "./address.js";
import { $, chip, element } from "./elements.js";

const FEW = 9;
const MANY = 300;
let expanded = false;

export function showFilters(counts) {
  const { label, untagged } = current();
  const others = [...counts.keys()].filter((name) => !label.includes(name));
  const focused = $("filters").contains(document.activeElement) && document.activeElement.value;
  const chips = [...label, ...others.slice(0, expanded ? MANY : FEW)].map((name) => {
    const properties = { value: name, ariaPressed: String(label.includes(name)) };
    const button = chip(name, () => go({ untagged: null, label: toggled(current().label, name) }), properties);
    if (counts.get(name)) button.append(element("small", counts.get(name).toLocaleString()));
    return button;
  });
  const toUntagged = () => go({ ...NO_QUERY, label: [], untagged: untagged ? null : true });
  chips.unshift(chip("Untagged", toUntagged, { value: "\t", id: "untagged", ariaPressed: String(Boolean(untagged)) }));
  if (others.length > FEW) {
    chips.push(chip(expanded ? "Fewer" : "More labels", () => {
      expanded = !expanded;
      showFilters(counts);
    }, { value: "\n", className: "chip plain" }));
  }
  $("filters").replaceChildren(...chips);
  $("filters").classList.toggle("expanded", expanded);
  chips.find((button) => button.value === focused)?.focus();
}
