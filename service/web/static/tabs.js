// The tabs of the results, with the arrow keys that screen readers announce for them.

import { byId } from "./dom.js";

const tabs = [...document.querySelectorAll("[role=tab]")];

export const selectedPanel = () => tabs.find((tab) => tab.ariaSelected === "true").getAttribute("aria-controls");

export const selectPanel = (id) => select(byId(`tab-${id}`));

function select(chosen) {
  for (const tab of tabs) {
    tab.ariaSelected = String(tab === chosen);
    tab.tabIndex = tab === chosen ? 0 : -1;
    byId(tab.getAttribute("aria-controls")).hidden = tab !== chosen;
  }
  dispatchEvent(new Event("tabchange"));
}

for (const tab of tabs) {
  tab.addEventListener("click", () => select(tab));
  tab.addEventListener("keydown", (event) => {
    const usable = tabs.filter(({ hidden }) => !hidden);
    const at = usable.indexOf(tab);
    const to = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: -1 }[event.key];
    if (to === undefined) return;
    event.preventDefault();
    const next = usable.at(to % usable.length);
    select(next);
    next.focus();
  });
}
select(tabs[0]);
