// Step 3: the verdict on a fit, its tables and its charts.

import { get, post } from "./api.js";
import { charts, isWide } from "./charts.js";
import { byId, element, fill } from "./dom.js";
import { formulaName } from "./quoting.js";
import { facts, hint, newWarnings, section, table, warnings } from "./views.js";

const OVERVIEW_CHARTS = ["fitted", "coefficients", "smooths", "importance"];
const HEADLINES = "n_obs deviance null_deviance df_residual aic bic r_squared sigma theta df_effective";
const ANOVA_TESTS = { lr: "likelihood-ratio", f: "F", wald: "Wald", score: "score" };
const FIT_TESTS = {
  deviance: ["Deviance", "Lack of fit, or overdispersion"],
  pearson: ["Pearson’s χ²", "Lack of fit, or overdispersion"],
  hosmer_lemeshow: ["Hosmer-Lemeshow", "Miscalibrated probabilities"],
  osius_rojek: ["Osius-Rojek", "Lack of fit"],
  stukel: ["Stukel", "A wrong link"],
  overdispersion: ["Cameron-Trivedi", "Overdispersion"],
  outlier_test: ["Largest residual", "An outlier"],
  shapiro_wilk: ["Shapiro-Wilk", "Errors that are not normal"],
  anderson_darling: ["Anderson-Darling", "Errors that are not normal"],
  breusch_pagan: ["Breusch-Pagan", "Unequal variances"],
  durbin_watson: ["Durbin-Watson", "Correlation between neighbouring rows"],
};

const usual = (keys) => Object.fromEntries(keys.split(" ").map((key) => [key, ""]));
const isPlainGlm = ({ type = "glm", penalty }) => type === "glm" && !penalty;

function ratioName({ type = "glm", family = "", link }) {
  if (!["glm", "gam", "multinomial", "ordinal"].includes(type)) return null;
  const counts = /poisson|negative_binomial/.test(family);
  const logistic = ["multinomial", "ordinal"].includes(type) || (family.endsWith("binomial") && !counts);
  const used = link ?? (counts ? "log" : logistic && "logit");
  return used === "logit" ? "Odds ratio" : used === "log" && (counts ? "Rate ratio" : "Ratio");
}

function coefficients(fit, model) {
  // The coefficients of a smooth mean nothing one by one.
  const isBasis = ({ term }) => fit.details?.smooths?.some((item) => term.startsWith(`${item.term}.`));
  const shown = fit.coefficients.filter((row) => !isBasis(row));
  if (!shown.length) return null;
  const infinite = fit.warnings.flatMap(({ code, terms }) => (code === "separation" && terms) || []);
  const ratio = ratioName(model);
  const rows = shown.map((row) => {
    // The numbers of an infinite estimate are only where the iteration happened to stop.
    if (infinite.includes(row.term)) return { term: row.term, estimate: "infinite" };
    if (row.estimate === null) return { term: row.term, estimate: "not estimable" };
    const threshold = model.type === "ordinal" && row.term.includes("|");
    const slope = ratio && !threshold && !row.term.endsWith("(Intercept)");
    return { ...row, ratio: slope ? Math.exp(row.estimate) : null };
  });
  const columns = { ...usual("term estimate std_error conf_low conf_high statistic p_value"), ratio };
  return section("Coefficients", table("Coefficients", rows, columns));
}

function smoothTerms({ details }) {
  if (!details?.smooths?.length) return null;
  return section("Smooth terms", table("Smooth terms", details.smooths, usual("term df_effective statistic p_value")));
}

async function devianceTable(fit, model) {
  if (!isPlainGlm(model)) return null;
  const result = await post("v1/anova", { model_id: fit.id });
  if (!result.table.some(({ term }) => term !== "NULL")) return null;
  const rows = result.table.map((row) => (row.term === "NULL" ? { ...row, term: "(no terms)" } : row));
  const columns = usual("term df deviance df_residual residual_deviance statistic p_value");
  return section(
    "Deviance table",
    newWarnings(result, fit.warnings),
    table("Deviance table", rows, columns),
    hint(`Terms are added in order; the tests are ${ANOVA_TESTS[result.test]} tests.`),
  );
}

async function fitTests(fit, model) {
  if (!isPlainGlm(model)) return null;
  const goodness = await post("v1/goodness-of-fit", { model_id: fit.id });
  const diagnostics = await post("v1/diagnostics", { model_id: fit.id });
  const found = { ...goodness, ...diagnostics };
  const rows = Object.entries(FIT_TESTS)
    .filter(([key]) => found[key]?.p_value != null)
    .map(([key, [test, meaning]]) => ({ ...found[key], test, meaning }));
  const columns = { ...usual("test statistic df p_value"), meaning: "A small p-value suggests" };
  // `sparse_data` explains why a test has no p-value, and such a test is not shown.
  const needed = ({ code }) => code !== "sparse_data" || found.deviance?.p_value !== null;
  const own = [...goodness.warnings, ...diagnostics.warnings].filter(needed);
  const notices = newWarnings({ warnings: own }, fit.warnings);
  return rows.length ? section("Tests of fit", notices, table("Tests of fit", rows, columns)) : null;
}

/** A place for what `work` will give, or for the reason why it gave nothing. */
function later(what, work) {
  const place = element("div", {}, hint(`Computing ${what}…`));
  work.then(
    (parts) => fill(place, parts),
    (error) => fill(place, hint(`Could not compute ${what}. ${error.message}`)),
  );
  return place;
}

/** The columns that the formula seems to use as terms; the service has the last word. */
function termColumns(dataset, formula) {
  const words = formula.slice(formula.indexOf("~")).match(/`(?:[^`\\]|\\.)*`|[\p{L}\p{N}._]+/gu) ?? [];
  return dataset.columns.map(({ name }) => name).filter((name) => words.includes(formulaName(name)));
}

export function showResults(fit, { model }, dataset) {
  const base = `v1/models/${fit.id}`;
  const listing = get(`${base}/plots`);
  const columns = termColumns(dataset, model.formula);
  const prepare = (chart) => {
    const { name } = chart.entry;
    if (name === "coefficients" && ratioName(model)) chart.options.exponentiate = true;
    if (name === "fitted" && columns.length > 1) chart.addChoice("column", "Along", columns);
  };
  const someCharts = async (overview) => {
    const { plots } = await listing;
    const entries = plots.filter(({ name }) => OVERVIEW_CHARTS.includes(name) === overview);
    const place = (entry) => (overview ? OVERVIEW_CHARTS.indexOf(entry.name) : isWide(entry));
    if (!entries.length && !overview) return hint("This kind of model has no further charts.");
    return charts(base, entries.sort((one, other) => place(one) - place(other)), prepare);
  };
  const numbers = HEADLINES.split(" ").map((key) => [key, fit.summary[key]]);
  fill(
    byId("verdict"),
    element("p", { class: "formula" }, model.formula),
    warnings(fit.warnings) ?? element("p", { class: "calm" }, "The fit raised no warnings."),
  );
  fill(
    byId("overview"),
    facts(Object.fromEntries(numbers)),
    coefficients(fit, model),
    smoothTerms(fit),
    later("the charts", someCharts(true)),
    later("the deviance table", devianceTable(fit, model)),
  );
  fill(
    byId("checks"),
    later("the tests of fit", fitTests(fit, model)),
    later("the charts", someCharts(false)),
  );
}
