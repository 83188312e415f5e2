// What the model says on the scale of the response: marginal effects, and the means of groups.

import { element } from "./dom.js";
import { heading, number } from "./format.js";
import { gallery } from "./gallery.js";
import { adjustable, hint, later, menu, newWarnings, section, table, usual } from "./views.js";

const MEASURES = [["difference", "Differences"], ["ratio", "Ratios"], ["odds_ratio", "Odds ratios"]];

const quantity = ({ result: { response } }) =>
  response.event ? `the probability of ${response.event}` : `the prediction of ${response.name}`;

async function marginal(fit) {
  const result = await fit.analysis("effects");
  return [
    newWarnings(result, fit.result.warnings),
    table("Marginal effects", result.effects, usual("term estimate std_error conf_low conf_high p_value"), fit.level),
    hint(`The change in ${quantity(fit)} for one unit of a number, or from the reference level to another, averaged over the rows.`),
  ];
}

async function meansOf(fit, by, measure) {
  const result = await fit.analysis("means", { by, measure });
  const rows = result.means.map((row) => ({ ...row, level: String(row.at[by]) }));
  const limits = usual("std_error conf_low conf_high");
  const compared = { term: "Comparison", output: "Of", estimate: heading(measure), ...limits, p_value: "" };
  const adjusted = result.adjust !== "none" && new Set(rows.map(({ level }) => level)).size > 2;
  const numbers = Object.entries(result.held).filter(([, values]) => values.length === 1 && typeof values[0] === "number");
  const held = numbers.map(([name, [value]]) => `${name} = ${number(value)}`);
  return [
    newWarnings(result, fit.result.warnings),
    table("Adjusted means", rows, { level: by, output: "Of", estimate: "Mean", ...limits }, fit.level),
    hint(`Each is ${quantity(fit)}${held.length ? ` at ${held.join(", ")}` : ""}. Any other categories are weighted equally.`),
    table("Comparisons of means", result.contrasts, compared, fit.level),
    adjusted && hint(`Limits and p-values allow for the number of comparisons, by ${heading(result.adjust)}’s method.`),
  ];
}

async function means(fit) {
  const { plots, unavailable } = await fit.listing();
  const factors = plots.find(({ name }) => name === "means")?.choices.by;
  if (!factors) return hint(unavailable.find(({ name }) => name === "means").reason);
  const measures = MEASURES.filter(([measure]) => measure !== "odds_ratio" || fit.result.response.event);
  const controls = [
    ["Means of each", menu("means-by", factors.map((name) => [name, name]))],
    ["Compared as", menu("means-measure", measures)],
  ];
  const view = async (by, measure) => [await meansOf(fit, by, measure), gallery(fit, "means", { by })];
  return element("div", {}, adjustable("the means", controls, view));
}

export const effects = (fit) => [
  section("Marginal effects", later("the effects", marginal(fit))),
  section("Adjusted means", later("the means", means(fit))),
  gallery(fit, "effects"),
];
