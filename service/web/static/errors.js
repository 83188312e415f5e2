// Showing a problem beside the control that caused it.
// A control lists the request's fields that it sets in `data-field`; an empty one takes the rest.

import { element } from "./dom.js";

let count = 0;

const describers = (control) => (control.getAttribute("aria-describedby") ?? "").split(" ");

function controlFor(scope, field) {
  const controls = [...scope.querySelectorAll("[data-field]")];
  // "model.levels.sex" belongs to the control of "model.levels", or else to that of "model".
  for (const path = (field ?? "").split("."); path[0]; path.pop()) {
    const found = controls.find((item) => item.dataset.field.split(" ").includes(path.join(".")));
    if (found) return found;
  }
  return controls.find((item) => item.dataset.field === "");
}

export function showError(scope, error) {
  clearErrors(scope);
  const control = controlFor(scope, error.field);
  const id = `error-${++count}`;
  control.closest(".field").append(element("p", { class: "error", role: "alert", id }, error.message));
  control.setAttribute("aria-describedby", [...describers(control), id].join(" ").trim());
  if (control.tagName !== "BUTTON") control.ariaInvalid = "true";
  for (const folded of scope.querySelectorAll("details")) {
    if (folded.contains(control)) Object.assign(folded, { open: true, hidden: false });
  }
  control.focus();
}

export function clearErrors(scope) {
  for (const message of scope.querySelectorAll(".field > .error")) message.remove();
  for (const control of scope.querySelectorAll("[data-field][aria-describedby]")) {
    const others = describers(control).filter((id) => !id.startsWith("error-"));
    control.setAttribute("aria-describedby", others.join(" "));
    control.ariaInvalid = null;
  }
}
