// Predictions, for a case that is typed in or for the rows of a file.

import { post, postForBlob, remove } from "./api.js";
import { showCall } from "./code.js";
import { storeFile } from "./data.js";
import { announce, download, element, fill, whileBusy } from "./dom.js";
import { clearErrors, showError } from "./errors.js";
import { counted, number } from "./format.js";
import { hint, labelled, menu, newWarnings, section, table, usual } from "./views.js";

const MOST_ROWS = 100;
const MOST_KEPT_SHOWN = 6;
const OWN_COLUMNS = ["row", "fit", "std_error", "conf_low", "conf_high", "predicted_class", "reason", "terms"];
const INTERVALS = [["confidence", "The mean"], ["prediction", "One new observation"]];

function quantity({ result: { response } }) {
  return response?.event ? `Probability of ${response.event}` : `Predicted ${response?.name ?? "value"}`;
}

function inputOf({ name, type, levels, min, max }, at) {
  const id = `case-${at}`;
  const control = levels
    ? menu(id, levels.map((level) => [level, level]))
    : element("input", { id, inputmode: min < 0 ? "text" : "decimal", autocomplete: "off" });
  control.dataset.field = `case.${at}`;
  const node = labelled(name, control);
  if (!levels && min != null) node.append(hint(`Fitted from ${+min.toPrecision(6)} to ${+max.toPrecision(6)}`));
  const read = () => {
    const typed = control.value;
    if (type === "boolean") return typed.toUpperCase() === "TRUE";
    if (type !== "number") return typed;
    // What is no number may be a date, which the service reads as it read the data's.
    if (typed.trim()) return Number.isFinite(+typed) ? +typed : typed;
    throw Object.assign(new Error(`Give a number for ${name}.`), { field: control.dataset.field });
  };
  return { name, node, read };
}

function caseTable(fit, predictions) {
  const values = (pick) => Object.fromEntries(["fit", "std_error", "conf_low", "conf_high"].map((key) => [key, pick(predictions[key])?.[0]]));
  const rows = Array.isArray(predictions.fit)
    ? [{ of: quantity(fit), ...values((all) => all) }]
    : Object.keys(predictions.fit).map((output) => ({ of: output, ...values((all) => all?.[output]) }));
  const likeliest = predictions.predicted_class?.[0];
  const columns = { of: "Of", fit: "Prediction", ...usual("conf_low conf_high std_error") };
  return [table("Prediction", rows, columns, fit.level), likeliest != null && hint(`The likeliest class is ${likeliest}.`)];
}

function typedCase(fit) {
  const inputs = fit.result.inputs.map(inputOf);
  const interval = menu("case-interval", INTERVALS);
  interval.dataset.field = "interval";
  const button = element("button", { class: "primary", "data-field": "" }, "Predict");
  const outcome = element("div", { class: "outcome" });
  async function predict() {
    const row = Object.fromEntries(inputs.map(({ name, read }) => [name, read()]));
    const body = { ...fit.source, new_data: [row], interval: interval.value };
    const result = await post("v1/predict", body);
    fill(outcome, newWarnings(result, fit.result.warnings), caseTable(fit, result.predictions));
    showCall("Predict a case", "v1/predict", body);
    announce("Predicted.");
  }
  const submit = (event) => {
    event.preventDefault();
    clearErrors(form);
    whileBusy(button, "Predicting…", predict).catch((error) => showError(form, error));
  };
  // An answer never stands under values that it is not for.
  const input = () => fill(outcome);
  const limits = labelled("Limits for", interval);
  limits.hidden = Boolean(fit.result.response?.event);
  const form = element(
    "form",
    { novalidate: true, submit, input },
    element("div", { class: "case" }, inputs.map(({ node }) => node)),
    element("div", { class: "row" }, limits, element("div", { class: "field" }, button)),
    outcome,
  );
  return form;
}

function fileTable(fit, predictions, kept) {
  const single = Array.isArray(predictions.fit);
  const outputs = single ? [] : Object.entries(predictions.fit);
  const columns = [
    ["row", "Row", predictions.row.slice(0, MOST_ROWS).map(String)],
    ...(single ? [["fit", quantity(fit)], ["conf_low", ""], ["conf_high", ""]] : [["predicted_class", "Likeliest"]]),
    ...outputs.map(([name, values], at) => [`output ${at}`, name, values]),
    ...kept.slice(0, MOST_KEPT_SHOWN).map((name, at) => [`kept ${at}`, name, predictions[name].slice(0, MOST_ROWS).map((value) => String(value ?? ""))]),
    ["reason", "Why there is no prediction"],
  ];
  const record = (_, at) => Object.fromEntries(columns.map(([key, , values]) => [key, (values ?? predictions[key])?.[at]]));
  return table("Predictions", predictions.row.slice(0, MOST_ROWS).map(record), Object.fromEntries(columns), fit.level);
}

/** The file is stored only while it is predicted. */
async function predictFile(fit, file) {
  const { id, columns, n_rows: size, warnings: reading } = await storeFile(file);
  try {
    const keep = columns.filter(({ name, type }) => type !== "unusable" && !OWN_COLUMNS.includes(name)).map(({ name }) => name);
    const body = { ...fit.source, new_dataset_id: id, keep, on_row_error: "null" };
    const [result, csv] = [await post("v1/predict", body), await postForBlob("v1/predict", body, "text/csv")];
    const save = { type: "button", click: () => download(csv, "predictions.csv") };
    announce(`Predicted ${counted(size, "row")}.`);
    return [
      newWarnings({ warnings: [...reading, ...result.warnings] }, fit.result.warnings),
      fileTable(fit, result.predictions, keep),
      hint(`${size > MOST_ROWS ? `The first ${MOST_ROWS} of ${number(size)} rows. ` : ""}Rows count from 0.`),
      element("div", { class: "field" }, element("button", save, "Download all as CSV")),
    ];
  } finally {
    await remove(`v1/datasets/${id}`);
  }
}

function fromFile(fit) {
  const outcome = element("div", { class: "outcome" });
  let latest = 0;
  const change = async ({ target }) => {
    const [turn, file] = [++latest, target.files[0]];
    clearErrors(scope);
    fill(outcome, file && hint("Predicting…"));
    if (!file) return;
    const parts = await predictFile(fit, file).catch((error) => (turn === latest ? showError(scope, error) : null));
    if (turn === latest) fill(outcome, parts);
  };
  const input = element("input", { type: "file", id: "predict-file", "data-field": "", change });
  const scope = element("div", {}, labelled("A file with the model’s columns, in any format that is read", input), outcome);
  return scope;
}

export const prediction = (fit) => [
  fit.result.inputs && section("One case", typedCase(fit)),
  section("The rows of a file", fromFile(fit)),
];
