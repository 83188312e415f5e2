// Numbers and headings, written as the report writes them.

const MISSING = "–";
const HEADINGS = new Map(
  Object.entries({
    n_obs: "Observations",
    df: "df",
    df_null: "Null df",
    df_residual: "Residual df",
    log_likelihood: "Log-likelihood",
    aic: "AIC",
    bic: "BIC",
    auc: "AUC",
    df_effective: "Effective df",
    mse: "Squared error",
    mae: "Absolute error",
    brier: "Brier score",
    r_squared: "R²",
    adj_r_squared: "Adjusted R²",
    sigma: "Residual SD",
    f_statistic: "F statistic",
    f_p_value: "p-value of F",
    theta: "θ",
    theta_std_error: "Std. error of θ",
    std_error: "Std. error",
    p_value: "p-value",
    n_parameters: "Parameters",
    n_groups: "Groups",
    std_dev: "Std. deviation",
    df_denominator: "Denominator df",
    mcfadden: "McFadden’s R²",
    cox_snell: "Cox-Snell R²",
    nagelkerke: "Nagelkerke’s R²",
    icc: "ICC",
    intraclass: "Intraclass correlation",
    df_reference: "Reference df",
  }),
);

const WORDS = new Map(Object.entries({ oob: "out-of-bag", cv: "CV", std: "std.", n: "no. of" }));
const LIMITS = new Map([["conf_low", "Lower"], ["conf_high", "Upper"]]);

/** `level` is that of the result's intervals, if it is known. */
export function heading(key, level) {
  if (LIMITS.has(key)) return `${LIMITS.get(key)} ${level ? percent(level) : "limit"}`;
  const words = key.split("_").map((word) => WORDS.get(word) ?? word).join(" ");
  return HEADINGS.get(key) ?? words[0].toUpperCase() + words.slice(1);
}

export function number(value) {
  if (!Number.isFinite(value)) return MISSING;
  const size = Math.abs(value);
  const digits = size < 100 ? 4 : 5;
  let text = value.toLocaleString("en", { minimumSignificantDigits: digits, maximumSignificantDigits: digits });
  if (size >= 1e15 || (size > 0 && size < 1e-4)) text = value.toExponential(2).replace("+", "");
  else if (Number.isInteger(value) || size >= 9999) text = Math.round(value).toLocaleString("en");
  return text.replaceAll("-", "−");
}

export const percent = (share) => `${+(100 * share).toPrecision(12)}%`;

export function cell(key, value) {
  if (typeof value === "string") return value;
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (!key.endsWith("p_value") || !Number.isFinite(value)) return number(value);
  return value < 1e-4 ? "< 0.0001" : value.toFixed(4);
}

export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
