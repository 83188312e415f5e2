// The API key: asked for when the service needs one, and kept for this tab only.

import { byId } from "./dom.js";
import { clearErrors, showError } from "./errors.js";
import { recall, remember } from "./session.js";

const STORED = "glm-service key";
const dialog = byId("key-dialog");
const form = byId("key-form");
const input = byId("key");

export const keysNeeded = document.documentElement.dataset.keys === "needed";
export let key = recall(STORED);
let question = null;

/** Resolves to whether a key was given. Requests that are refused together share one question. */
export function askForKey(refused = false) {
  question ??= new Promise((resolve) => {
    clearErrors(form);
    input.value = dialog.returnValue = "";
    dialog.showModal();
    if (refused) showError(form, new Error("The service did not accept that key."));
    const closed = () => {
      question = null;
      input.value = "";
      resolve(dialog.returnValue === "given");
    };
    dialog.addEventListener("close", closed, { once: true });
  });
  return question;
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  const value = input.value.trim();
  if (!/^[ -~]+$/.test(value)) {
    showError(form, new Error("A key is made of plain letters, digits and signs."));
    return;
  }
  key = value;
  remember(STORED, key);
  dialog.close("given");
});
byId("no-key").addEventListener("click", () => dialog.close());
byId("change-key").addEventListener("click", () => askForKey());
byId("change-key").hidden = !keysNeeded;
