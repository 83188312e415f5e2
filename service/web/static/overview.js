// The first tab: the estimates, the tests of terms and the main charts.

import { element, fill } from "./dom.js";
import { heading, number } from "./format.js";
import { gallery } from "./gallery.js";
import { adjustable, facts, hint, later, menu, newWarnings, section, table, usual, warnings } from "./views.js";

const HEADLINES = "n_obs deviance null_deviance df_residual aic bic r_squared adj_r_squared sigma theta variance_power df_effective";
const MOST_GROUPS = 100;
const MOST_OPEN_ROWS = 12;
export const TESTS = { lr: "Likelihood-ratio", f: "F", wald: "Wald", score: "Score" };
const ORDERS = [
  ["II", "After the other terms (type II)"],
  ["I", "Added in order (type I)"],
  ["III", "After all, even interactions (type III)"],
];

const headlines = ({ summary }) => Object.fromEntries(HEADLINES.split(" ").map((key) => [key, summary[key]]));

function estimates(result) {
  // The coefficients of a smooth mean nothing one by one.
  const isBasis = ({ term }) => result.details?.smooths?.some((item) => term.startsWith(`${item.term}.`));
  const infinite = result.warnings.flatMap(({ code, terms }) => (code === "separation" && terms) || []);
  const inWords = (row) => {
    // The numbers of an infinite estimate are only where the iteration happened to stop.
    if (infinite.includes(row.term)) return { term: row.term, estimate: "infinite" };
    return row.estimate === null ? { term: row.term, estimate: "not estimable" } : row;
  };
  return result.coefficients.filter((row) => !isBasis(row)).map(inWords);
}

function coefficients(result, level, label = "Coefficients") {
  const rows = estimates(result);
  const statistic = rows.some(({ df }) => df) ? "t" : "z";
  const columns = { ...usual("term estimate std_error conf_low conf_high"), statistic, p_value: "" };
  return rows.length > 0 && table(label, rows, columns, level);
}

function ratioTable(fit, { name, terms }) {
  const exp = (value) => (typeof value === "number" ? Math.exp(value) : value);
  const ratio = (row) => ({ ...row, estimate: exp(row.estimate), conf_low: exp(row.conf_low), conf_high: exp(row.conf_high) });
  const rows = estimates(fit.result).filter(({ term }) => terms.includes(term)).map(ratio);
  const title = name.replace(/ratio/i, "$&s");
  const columns = { term: "", estimate: name, ...usual("conf_low conf_high p_value") };
  return rows.length > 0 && section(title, table(title, rows, columns, fit.level));
}

/** What only this type of model reports: its single numbers, and its tables. */
function details({ details: own }, level) {
  const isSingle = (value) => typeof value !== "object" || value === null;
  const fields = Object.entries(own ?? {});
  const numbersOf = (pairs) => facts(Object.fromEntries(pairs.filter(([, value]) => typeof value === "number")));
  const single = numbersOf(fields);
  const tableOf = ([key, rows]) => {
    if (isSingle(rows)) return null;
    const title = key === "smooths" ? "Smooth terms" : heading(key);
    if (!Array.isArray(rows)) {
      const numbers = numbersOf(Object.entries(rows));
      return numbers && section(title, numbers);
    }
    if (!rows.length || rows.some((row) => isSingle(row) || Array.isArray(row))) return null;
    const keys = Object.keys(rows[0]).filter((name) => rows.every((row) => isSingle(row[name])));
    // Without the curve or the matrix that gives it its name, a table says nothing.
    if (!keys.some((name) => typeof rows[0][name] === "number") || !isSingle(rows[0][key])) return null;
    const shown = table(title, rows, usual(keys.join(" ")), level);
    const folded = rows.length > MOST_OPEN_ROWS || key === "nodes";
    return folded ? element("details", {}, element("summary", {}, `${title} (${number(rows.length)})`), shown) : section(title, shown);
  };
  return [single && section("About this model", single), fields.map(tableOf)];
}

function termTests(fit) {
  const view = (result) => {
    const rows = result.table.map((row) => (row.term === "NULL" ? { ...row, term: "(no terms)" } : row));
    if (!result.table.some(({ term }) => term !== "NULL")) return hint("The model has no terms to test.");
    const sequence = result.type === "I" ? " deviance df_residual residual_deviance" : "";
    const statistic = result.df_denominator || rows.some((row) => row.df_denominator) ? "F" : "χ²";
    const columns = { ...usual(`term df df_denominator${sequence}`), statistic, p_value: "" };
    return [newWarnings(result, fit.result.warnings), table("Tests of terms", rows, columns), hint(`${TESTS[result.test]} tests.`)];
  };
  const controls = [["Each term is tested", menu("anova-type", ORDERS)]];
  return section("Tests of terms", adjustable("the tests", controls, (type) => fit.analysis("anova", { type }).then(view)));
}

function groups({ result, level }) {
  const one = (group) => {
    const title = Object.entries(group.at).map(([name, value]) => `${name} = ${value}`).join(", ");
    if (group.error) return section(title, warnings([{ message: `It has no model. ${group.error.detail}` }]));
    return section(title, warnings(group.warnings), facts(headlines(group)), coefficients(group, level, `Coefficients for ${title}`));
  };
  return [
    hint("To check, predict with or save one group’s model, choose its rows under “Only rows where” instead."),
    result.groups.slice(0, MOST_GROUPS).map(one),
    result.groups.length > MOST_GROUPS && hint(`The first ${MOST_GROUPS} of ${number(result.groups.length)} groups.`),
  ];
}

export function overview(fit) {
  const { result, withoutData } = fit;
  if (result.groups) return groups(fit);
  const level = withoutData ? null : fit.level;
  const numbers = element("div", {}, facts(headlines(result)));
  const rows = coefficients(result, level);
  const first = [numbers, rows && section("Coefficients", rows)];
  if (withoutData) return [first, details(result), hint("This model was stored without its data, so it has no charts or tests.")];
  // A model that has no pseudo-R² says why under the checks.
  if (result.summary.r_squared == null) {
    fit.analysis("goodness-of-fit").then(({ pseudo_r2: shares }) => fill(numbers, facts({ ...headlines(result), ...shares })), () => {});
  }
  return [
    first,
    later("the ratios", fit.listing().then(({ ratios }) => ratios && ratioTable(fit, ratios))),
    details(result, level),
    result.coefficients.length > 0 && termTests(fit),
    gallery(fit, "overview"),
  ];
}
