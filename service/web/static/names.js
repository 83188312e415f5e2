// Words for model types and their fields. One that is not here is called by its own name.

import { heading, number } from "./format.js";
import { choicesOf, defaultOf, MODEL_TYPES, shapes } from "./schema.js";

const TYPES = new Map(
  Object.entries({
    glm: "Generalized linear (GLM)",
    gam: "Additive (GAM)",
    gee: "Estimating equations (GEE)",
    gls: "Generalized least squares",
    lda: "Linear discriminant analysis",
    mars: "Adaptive splines (MARS)",
    nb1: "Negative binomial (NB1)",
    double_glm: "Double GLM",
    zero_inflated: "Zero-inflated",
  }),
);
const FIELDS = new Map(
  Object.entries({
    weights: "Weights or trials",
    frequency_weights: "Row counts",
    subset: "Only rows where",
    covariance: "Standard errors",
    cluster: "Clusters",
    group_by: "A separate model for each",
    absorb: "Absorbed factors",
    lag: "Lag, for HAC errors",
    mtry: "Columns per split",
  }),
);
// Each family's name, and the kind of response that it is for.
const FAMILIES = new Map(
  Object.entries({
    gaussian: ["Gaussian", "a measurement"],
    binomial: ["Binomial", "yes or no"],
    poisson: ["Poisson", "a count"],
    negative_binomial: ["Negative binomial", "a spread-out count"],
    gamma: ["Gamma", "a positive amount"],
    inverse_gaussian: ["Inverse Gaussian", "a very skewed amount"],
    tweedie: ["Tweedie", "an amount with zeros"],
    quasibinomial: ["Quasi-binomial", "a proportion"],
    quasipoisson: ["Quasi-Poisson", "a count or rate"],
  }),
);
const CHOICES = new Map([["ml", "Maximum likelihood"], ["bias_reduced", "Bias-reduced (Firth)"], ["model", "From the model"]]);
const ALWAYS_NAMED = ["family", "link"];

export const typeName = (type) => TYPES.get(type) ?? heading(type);

export const fieldName = (field) => FIELDS.get(field) ?? heading(field);

export const familyName = (family) => FAMILIES.get(family)?.[0] ?? heading(family);

export function choiceName(field, value) {
  if (field === "family") return FAMILIES.get(value)?.join(": ") ?? heading(value);
  if (value === "HAC") return "Robust over time (HAC)";
  if (/^HC\d$/.test(value)) return `Robust (${value})`;
  if (field.endsWith("link")) return value.replace("_", " ");
  return CHOICES.get(value) ?? (/^(reml|gcv|ar1)$/.test(value) ? value.toUpperCase() : heading(String(value)));
}

function written(value) {
  if (Array.isArray(value)) return value.map(written).join(", ");
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (typeof value !== "object") return Number.isInteger(value) ? number(value) : String(value);
  const parts = Object.entries(value).filter(([, item]) => item !== null);
  return parts.map(([key, item]) => `${key}: ${written(item)}`).join("; ");
}

/** `[name, value]` in words for the type of a fit's request, and for what is not at its default. */
export function settings({ model, ...request }) {
  const type = model.type ?? "glm";
  const fields = MODEL_TYPES.get(type)?.properties ?? {};
  const said = ([name, value]) =>
    !["type", "formula", "dataset_id", "types"].includes(name) &&
    value != null &&
    written(value) !== "" &&
    (ALWAYS_NAMED.includes(name) || value !== defaultOf(fields[name]));
  const inWords = ([name, value]) => {
    if (name === "family") return ["Family", familyName(value)];
    const chosen = name === "covariance" || shapes(fields[name] ?? {}).flatMap(choicesOf).includes(value);
    return [fieldName(name), chosen ? choiceName(name, value) : written(value)];
  };
  const first = ([name]) => (ALWAYS_NAMED.includes(name) ? 0 : 1);
  const given = [...Object.entries(model), ...Object.entries(request)].filter(said);
  return [["Model", typeName(type)], ...given.sort((one, other) => first(one) - first(other)).map(inWords)];
}
