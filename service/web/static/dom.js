// Building elements. Strings only ever become text nodes, so no name can become markup.

export const byId = (id) => document.getElementById(id);

const present = (item) => item !== null && item !== undefined && item !== false;

/** An element. An attribute that is a function is a listener: `{ click: () => {} }`. */
export function element(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (present(value)) node.setAttribute(name, value === true ? "" : value);
  }
  return fill(node, ...children);
}

export function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter(present));
  return node;
}

/** Options from `[value, label]` pairs. */
export function setOptions(select, pairs) {
  return fill(select, pairs.map(([value, label]) => element("option", { value }, label)));
}

export function announce(text) {
  byId("announcer").textContent = text;
}

/** Runs `work` unless it is running. The button is not disabled, which would lose the focus. */
export async function whileBusy(button, label, work) {
  if (button.ariaDisabled === "true") return;
  const idle = button.textContent;
  Object.assign(button, { ariaDisabled: "true", textContent: label });
  try {
    await work();
  } finally {
    Object.assign(button, { ariaDisabled: null, textContent: idle });
  }
}

/** The fields of a form that are filled in. */
export function filledFields(form) {
  const entries = [...new FormData(form)].map(([name, value]) => [name, value.trim()]);
  return Object.fromEntries(entries.filter(([, value]) => value));
}

/** Whether the clipboard took it. There is none on plain HTTP away from this machine. */
export async function copied(text) {
  try {
    await navigator.clipboard.writeText(text);
    return true;
  } catch {
    return false;
  }
}

export function download(blob, name) {
  const href = URL.createObjectURL(blob);
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
