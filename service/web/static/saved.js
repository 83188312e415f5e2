// Storing the model on show, its link, and the list of stored models.

import { get, remove } from "./api.js";
import { announce, byId, copied, element, fill, filledFields, whileBusy } from "./dom.js";
import { clearErrors, showError } from "./errors.js";
import { counted, number } from "./format.js";
import { familyName, typeName } from "./names.js";
import { refreshPanel } from "./results.js";
import { hint, later } from "./views.js";

const PAGE = 50;
export const USUAL_LEVEL = 0.95;

const actions = byId("fit-actions");
const form = byId("save-form");
let fit = null;
let forget = null;

export const linkTo = (id, level = USUAL_LEVEL) => `#model=${id}${level === USUAL_LEVEL ? "" : `&level=${level}`}`;

/** Says whether the fit is stored, and makes the page's address its link if it is. */
export function showStanding(given) {
  fit = given;
  clearErrors(actions);
  actions.hidden = !fit || Boolean(fit.result.groups);
  for (const id of ["open-report", "save-report"]) byId(id).hidden = Boolean(fit?.withoutData);
  const link = fit?.stored && linkTo(fit.stored.id, fit.level);
  history.replaceState(null, "", link || location.pathname + location.search);
  if (!fit) return;
  const stored = link && [fit.stored.name ? "Saved as " : "Stored without a name, as ", element("a", { href: link }, fit.title), "."];
  fill(byId("standing"), stored || `${fit.title} is not saved. It lasts as long as this tab.`);
}

async function store(labels) {
  const storing = fit;
  await storing.store(labels);
  if (storing === fit) showStanding(fit);
  refreshPanel("compare");
}

async function copyLink() {
  if (!fit.stored) await store();
  const said = (await copied(location.href)) ? "The link is copied." : "Copy the link from the address bar.";
  showStanding(fit);
  byId("standing").append(` ${said}`);
  announce(said);
}

function entry(model, deleted) {
  const { id, name, version, aliases, type, family, formula, n_obs: size, created_at: created } = model;
  const title = name ? `${name}@${version}` : "Without a name";
  const when = new Date(created).toLocaleString("en", { dateStyle: "medium", timeStyle: "short" });
  const about = [typeName(type), family && familyName(family), counted(size, "observation"), when, ...aliases.map((alias) => `@${alias}`)];
  const link = element("a", { href: linkTo(id), click: () => byId("saved-dialog").close() }, title);
  const words = element("div", { class: "field" }, link, " ", element("code", {}, formula), hint(about.filter(Boolean).join(" · ")));
  if (model.description) words.append(hint(model.description));
  // The first press only asks.
  const click = async ({ target }) => {
    if (target.textContent === "Delete") return Object.assign(target, { textContent: "Delete for good?", ariaLabel: `Delete ${title} for good?` });
    await remove(`v1/models/${id}`).then(() => deleted(id), (error) => words.append(element("p", { class: "error", role: "alert" }, error.message)));
  };
  return element("li", {}, words, element("button", { type: "button", class: "quiet", "aria-label": `Delete ${title}`, click }, "Delete"));
}

function showList(offset = 0) {
  const deleted = (id) => {
    forget(id);
    showList();
    byId("saved-dialog").querySelector(".close").focus();
  };
  const turn = (label, to) => element("button", { type: "button", click: () => showList(to) }, label);
  const view = ({ items, total }) => [
    total ? element("ul", { class: "models" }, items.map((item) => entry(item, deleted))) : element("p", { class: "empty" }, "No model has been saved yet."),
    total > PAGE && hint(`${number(offset + 1)} to ${number(offset + items.length)} of ${number(total)}.`),
    element("div", { class: "actions" }, offset > 0 && turn("Newer", offset - PAGE), offset + PAGE < total && turn("Older", offset + PAGE)),
  ];
  fill(byId("saved"), later("the list", get(`v1/models?limit=${PAGE}&offset=${offset}`).then(view)));
}

/** Calls `listener(id)` when a stored model has been deleted. */
export function onDeletion(listener) {
  forget = listener;
}

byId("save-model").addEventListener("click", () => {
  clearErrors(form);
  if (fit.stored?.name) byId("name").value = fit.stored.name;
  byId("description").value = "";
  byId("save-dialog").showModal();
});
form.addEventListener("submit", (event) => {
  event.preventDefault();
  const save = async () => {
    await store(filledFields(form));
    byId("save-dialog").close();
    announce(`Saved as ${fit.title}.`);
  };
  whileBusy(form.querySelector(".primary"), "Saving…", save).catch((error) => showError(form, error));
});
byId("copy-link").addEventListener("click", ({ target }) => {
  whileBusy(target, "Copy link", copyLink).catch((error) => showError(actions, error));
});
byId("list-saved").addEventListener("click", () => {
  byId("saved-dialog").showModal();
  showList();
});
for (const button of document.querySelectorAll("dialog .close")) {
  button.addEventListener("click", () => button.closest("dialog").close());
}
