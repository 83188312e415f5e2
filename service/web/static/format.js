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
    conf_low: "Lower 95%",
    conf_high: "Upper 95%",
  }),
);

export function heading(key) {
  const words = key.replaceAll("_", " ");
  return HEADINGS.get(key) ?? words[0].toUpperCase() + words.slice(1);
}

export function number(value) {
  if (!Number.isFinite(value)) return MISSING;
  const size = Math.abs(value);
  let text = value.toPrecision(size < 100 ? 4 : 5);
  if (size >= 1e15 || (size > 0 && size < 1e-4)) text = value.toExponential(2).replace("+", "");
  else if (Number.isInteger(value) || size >= 9999) text = Math.round(value).toLocaleString("en");
  return text.replaceAll("-", "−");
}

export function cell(key, value) {
  if (typeof value === "string") return value;
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (!key.endsWith("p_value") || !Number.isFinite(value)) return number(value);
  return value < 1e-4 ? "< 0.0001" : value.toFixed(4);
}

export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
