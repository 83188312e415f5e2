// Whether to trust a fit: tests of fit, collinearity, the classification table and residual charts.

import { element } from "./dom.js";
import { number } from "./format.js";
import { gallery } from "./gallery.js";
import { adjustable, facts, hint, later, newWarnings, section, table, usual } from "./views.js";

const FIT_TESTS = {
  deviance: ["Deviance", "Lack of fit, or overdispersion"],
  pearson: ["Pearson’s χ²", "Lack of fit, or overdispersion"],
  min_chi_square: ["Minimum χ²", "Lack of fit"],
  hosmer_lemeshow: ["Hosmer-Lemeshow", "Miscalibrated probabilities"],
  osius_rojek: ["Osius-Rojek", "Lack of fit"],
  stukel: ["Stukel", "A wrong link"],
  overdispersion: ["Cameron-Trivedi", "Overdispersion"],
  overdispersion_quadratic: ["Cameron-Trivedi, quadratic", "Overdispersion"],
  overdispersion_lr: ["Against the negative binomial", "Overdispersion"],
  outlier_test: ["Largest residual", "An outlier"],
  shapiro_wilk: ["Shapiro-Wilk", "Errors that are not normal"],
  anderson_darling: ["Anderson-Darling", "Errors that are not normal"],
  breusch_pagan: ["Breusch-Pagan", "Unequal variances"],
  durbin_watson: ["Durbin-Watson", "Correlation between neighbouring rows"],
};

/** The analysis; or, where the model has none, the service's reason. */
function orRefusal(work) {
  return work.catch((error) => {
    if (error.code !== "unsupported") throw error;
    return { refusal: error.message, warnings: [] };
  });
}

async function fitTests(fit) {
  const [goodness, diagnostics] = await Promise.all(["goodness-of-fit", "diagnostics"].map((name) => orRefusal(fit.analysis(name))));
  const found = { ...goodness, ...diagnostics };
  const rows = Object.entries(FIT_TESTS)
    .filter(([key]) => found[key]?.p_value != null)
    .map(([key, [test, meaning]]) => ({ ...found[key], test, meaning }));
  const columns = { ...usual("test statistic df p_value"), meaning: "A small p-value suggests" };
  // `sparse_data` explains why a test has no p-value, and such a test is not shown.
  const needed = ({ code }) => code !== "sparse_data" || found.deviance?.p_value !== null;
  const own = new Map([...goodness.warnings, ...diagnostics.warnings].filter(needed).map((item) => [item.message, item]));
  const notices = newWarnings({ warnings: [...own.values()] }, fit.result.warnings);
  const reason = goodness.refusal && hint(goodness.refusal);
  return [rows.length > 0 && section("Tests of fit", notices, table("Tests of fit", rows, columns)), collinearity(found), reason];
}

function collinearity({ vif = [] }) {
  if (!(vif?.length > 1)) return null;
  const columns = { term: "", df: "", gvif: "VIF", adjusted_gvif: "Inflation of the std. error" };
  const note = "A VIF of 1 means that a term is unrelated to the others. One of several df has the generalized VIF.";
  return section("Collinearity", table("Collinearity", vif, columns), hint(note));
}

function confusion({ confusion: counts, best_threshold: best, auc, event }, label) {
  const [yes, no] = [event ?? "event", "other"];
  const rows = [
    { observed: yes, yes: counts.true_positive, no: counts.false_negative },
    { observed: no, yes: counts.false_positive, no: counts.true_negative },
  ];
  const { accuracy, sensitivity, specificity, precision } = counts;
  return [
    table(label, rows, { observed: "", yes: `Predicted ${yes}`, no: `Predicted ${no}` }),
    facts({ accuracy, sensitivity, specificity, precision, auc }),
    best?.threshold != null && hint(`Sensitivity plus specificity is greatest at a cut-off of ${number(best.threshold)}.`),
  ];
}

async function classification(fit) {
  if (!(await fit.listing()).plots.some(({ name }) => name === "roc")) return null;
  const classify = async (typed) => {
    const threshold = Number(typed);
    if (!typed.trim() || !(threshold >= 0 && threshold <= 1)) throw new Error("The cut-off is a probability, from 0 to 1.");
    const result = await fit.analysis("roc", { threshold, max_points: 10 });
    const ofClass = (one) => [element("h4", {}, `${one.event} against the rest`), confusion(one, `Classification of ${one.event}`)];
    const tables = result.classes?.map(ofClass);
    // That warning says which class the result leads with, and here each has its own table.
    const own = result.warnings.filter(({ code }) => code !== "several_classes");
    return [newWarnings({ warnings: own }, fit.result.warnings), tables ?? confusion(result, "Classification")];
  };
  const cutOff = element("input", { id: "cut-off", inputmode: "decimal", value: "0.5" });
  const note = hint("These are the rows that the model was fitted to; on new rows it will usually do worse.");
  return section("Classification", note, adjustable("the table", [["Cut-off", cutOff]], classify));
}

export const checks = (fit) => [
  later("the tests of fit", fitTests(fit)),
  later("the classification table", classification(fit)),
  gallery(fit, "checks"),
];
