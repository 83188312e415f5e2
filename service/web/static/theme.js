// Light or dark: the system's choice, until the button is pressed.

import { byId } from "./dom.js";

const system = matchMedia("(prefers-color-scheme: dark)");
const root = document.documentElement;
const button = byId("theme");

export const theme = () => root.dataset.theme ?? (system.matches ? "dark" : "light");

function changed() {
  button.textContent = theme() === "dark" ? "Light" : "Dark";
  button.ariaLabel = `${button.textContent} theme`;
  dispatchEvent(new Event("themechange"));
}

button.addEventListener("click", () => {
  root.dataset.theme = theme() === "dark" ? "light" : "dark";
  changed();
});
system.addEventListener("change", changed);
changed();
