// The fits of this tab side by side: AIC, BIC, and tests between those that are nested.

import { post } from "./api.js";
import { showCall } from "./code.js";
import { element, fill } from "./dom.js";
import { DEPENDENCE } from "./fit.js";
import { responseOf } from "./formula.js";
import { settings } from "./names.js";
import { TESTS } from "./overview.js";
import { hint, later, section, table, usual, warnings } from "./views.js";

const SHARED = ["dataset_id", "types", ...DEPENDENCE];

const shared = ({ body }) => Object.fromEntries(SHARED.map((name) => [name, body[name]]));
const alike = (one, other) => JSON.stringify(shared(one)) === JSON.stringify(shared(other));

function request(fits) {
  if (fits.every(({ stored }) => stored)) return { model_ids: fits.map(({ stored }) => stored.id) };
  if (!fits.every((fit) => alike(fit, fits[0]))) {
    throw new Error("These fits differ in their standard errors, or in how they read a column. Fit them alike in that.");
  }
  return { ...shared(fits[0]), models: fits.map(({ body }) => body.model) };
}

async function compare(fits) {
  if (fits.length < 2) return hint("Tick two or more. To get another, change the model and fit it, or open a saved one of the same data.");
  // The service counts the models from 0, and the reader knows them by their titles.
  const titled = (text) =>
    text.replace(/\b[Mm]odels? (\d+)(?: and (\d+))?\b/g, (all, one, other) =>
      fits[one] ? [fits[one].title, fits[other]?.title].filter(Boolean).join(" and ") : all,
    );
  const body = request(fits);
  const result = await post("v1/compare", body).catch((error) => {
    throw Object.assign(error, { message: titled(error.message) });
  });
  showCall("Compare the models", "v1/compare", body);
  const least = Math.min(...result.table.map(({ aic }) => aic ?? Infinity));
  const rows = result.table.map((row, at) => ({ ...row, model: fits[at].title, behind: row.aic === null ? null : row.aic - least }));
  const against = (row, at) => ({ ...row, pair: `${row.model} against ${rows[at].model}`, test: TESTS[row.test] ?? "None" });
  return [
    warnings(result.warnings.map((item) => ({ ...item, message: titled(item.message) }))),
    section(
      "How well each fits",
      table("Comparison", rows, { ...usual("model aic"), behind: "ΔAIC", ...usual("bic n_parameters log_likelihood residual_deviance") }),
      least < Infinity && hint("A lower AIC or BIC is better. ΔAIC is the distance from the best."),
    ),
    section(
      "Tests between them",
      table("Tests between models", rows.slice(1).map(against), { pair: "Models", ...usual("test df statistic p_value") }),
      rows.some(({ p_value: p }) => p !== null) && hint("A small p-value says that the larger model fits better than chance would make it."),
    ),
  ];
}

export function comparison(fit, { fits, open }) {
  const candidates = fits.filter(({ body }) => body.dataset_id === fit.body.dataset_id && body.model && !body.group_by);
  const response = ({ body }) => responseOf(body.model.formula);
  const rivals = candidates.filter((one) => response(one) === response(fit) && alike(one, fit));
  const at = rivals.indexOf(fit);
  const ticked = new Set([fit, rivals[at - 1] ?? rivals[at + 1]]);
  const place = element("div");
  const update = () => fill(place, later("the comparison", compare(candidates.filter((one) => ticked.has(one)))));
  const item = (one) => {
    const change = ({ target }) => {
      ticked[target.checked ? "add" : "delete"](one);
      update();
    };
    const about = settings({ ...one.body, model: one.fitted ?? one.body.model }).map(([name, value], at) => (at ? `${name}: ${value}` : value));
    const words = [element("strong", {}, one.title), " ", element("code", {}, one.body.model.formula), hint(about.join(" · "))];
    const show = { type: "button", class: "quiet", "aria-label": `Show ${one.title}`, click: () => open(one) };
    const label = element("label", {}, element("input", { type: "checkbox", checked: ticked.has(one), change }), element("div", {}, words));
    return element("li", {}, label, one === fit ? element("span", { class: "hint" }, "On show") : element("button", show, "Show"));
  };
  update();
  return [element("ul", { class: "models", "aria-label": "Fits to compare" }, candidates.map(item)), place];
}
