// The calls that the page has made, to copy.

import { address } from "./api.js";
import { announce, byId, copied, element, fill } from "./dom.js";
import { key } from "./key.js";
import { SNIPPETS } from "./snippets.js";

const calls = new Map();

async function copy(button, code) {
  if (await copied(code.textContent)) button.textContent = "Copied";
  else {
    getSelection().selectAllChildren(code);
    button.textContent = "Selected: copy it now";
  }
  announce(button.textContent);
  setTimeout(() => (button.textContent = "Copy"), 2500);
}

function render() {
  const write = SNIPPETS[byId("languages").querySelector(":checked").value];
  const block = ([title, { path, body }]) => {
    const code = element("code", {}, write(address(path), body, Boolean(key)));
    const click = ({ target }) => copy(target, code);
    const button = element("button", { type: "button", click }, "Copy");
    return [
      element("div", { class: "heading" }, element("h3", {}, title), button),
      element("pre", { tabindex: 0 }, code),
    ];
  };
  fill(byId("calls"), [...calls].map(block));
}

export const forgetCalls = () => calls.clear();

export function showCall(title, path, body) {
  calls.set(title, { path, body });
  render();
}

byId("languages").addEventListener("change", render);
