// How each column was read, with a way to correct its type.

import { byId, element, fill, setOptions } from "./dom.js";
import { counted, number } from "./format.js";
import { typeOf } from "./guess.js";
import { hint, scrolling, warnings } from "./views.js";

const MOST_COLUMNS = 500;
const IN_VIEW = 7;
const TYPES = { number: "Number", category: "Category", boolean: "True or false", mixed: "Mixed" };

const body = byId("columns-body");
const placeholder = body.firstElementChild;

function typeChoice(dataset, { name, type }, changed) {
  if (type === "unusable") return "Unusable";
  const change = ({ target: { value } }) => {
    if (value === type) dataset.types.delete(name);
    else dataset.types.set(name, value);
    changed(name);
  };
  const kinds = [...new Set([type, "number", "category"])];
  const select = element("select", { "aria-label": `Type of ${name}`, change });
  setOptions(select, kinds.map((kind) => [kind, TYPES[kind]])).value = typeOf(dataset, { name, type });
  return select;
}

function firstValues(dataset, { name, n_levels: levels }) {
  const known = (dataset.sample.get(name) ?? []).filter((value) => value !== null);
  const values = levels ? [...new Set(known)] : known;
  const short = (value) => (typeof value === "number" ? +value.toPrecision(10) : value);
  const texts = values.slice(0, 5).map((value) => String(short(value)).slice(0, 40));
  const list = texts.join(", ") + ((levels ?? dataset.n_rows) > texts.length ? ", …" : "");
  return levels ? `${counted(levels, "level")}: ${list}` : list;
}

function row(dataset, column, changed) {
  const remarks = column.notes.map((note) => element("span", { class: "remark" }, note));
  return element(
    "tr",
    {},
    element("th", { scope: "row", class: "words" }, column.name),
    element("td", { class: "words" }, typeChoice(dataset, column, changed)),
    element("td", { class: "words values" }, firstValues(dataset, column), remarks),
    element("td", {}, number(column.missing)),
  );
}

export function showInstead(text) {
  fill(body, element("p", { class: "empty" }, text));
}

export function showColumns(dataset, changed) {
  if (!dataset) return fill(body, placeholder);
  const size = `${counted(dataset.n_rows, "row")}, ${counted(dataset.n_columns, "column")}`;
  const about = [element("strong", {}, dataset.name), `: ${size}. `, dataset.credit];
  const head = ["Column", "Read as", "First values", "Missing"].map((text, at) =>
    element("th", { scope: "col", class: at < 3 && "words" }, text),
  );
  const rows = dataset.columns.slice(0, MOST_COLUMNS).map((item) => row(dataset, item, changed));
  return fill(
    body,
    element("p", { class: "about" }, about),
    warnings(dataset.warnings),
    scrolling("Columns", head, rows),
    rows.length > IN_VIEW && hint(`Scroll the table for ${rows.length < dataset.n_columns ? "the first" : "all"} ${rows.length} columns.`),
  );
}
