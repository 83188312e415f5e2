// Results as elements: tables, single numbers and warnings.

import { element, fill, setOptions } from "./dom.js";
import { cell, heading, number } from "./format.js";

const MOST_ROWS = 1000;
const LONG_TEXT = 20;

/** A table that can be scrolled by keyboard where it does not fit. */
export function scrolling(label, head, rows) {
  const parts = [element("thead", {}, element("tr", {}, head)), element("tbody", {}, rows)];
  const region = { class: "scroll", role: "region", tabindex: 0, "aria-label": label };
  return element("div", region, element("table", {}, parts));
}

/** `columns` maps keys to headings, or to "" for the usual one. The first names the row. */
export function table(label, records, columns, level) {
  const shown = records.slice(0, MOST_ROWS);
  const keys = Object.keys(columns).filter((key) => shown.some((record) => record[key] != null));
  const words = keys.map((key) => !shown.some((record) => typeof record[key] === "number"));
  const head = keys.map((key, at) =>
    element("th", { scope: "col", class: words[at] && "words" }, columns[key] || heading(key, level)),
  );
  const row = (record) =>
    keys.map((key, at) => {
      const text = cell(key, record[key]);
      const kind = words[at] && (text.length > LONG_TEXT ? "words long" : "words");
      return element(at ? "td" : "th", { scope: at === 0 && "row", class: kind }, text);
    });
  const rows = shown.map((record) => element("tr", {}, row(record)));
  const more = `The first ${number(MOST_ROWS)} of ${number(records.length)} rows.`;
  return [scrolling(label, head, rows), records.length > MOST_ROWS && hint(more)];
}

/** Columns for `table`, from their keys, with the usual headings. */
export const usual = (keys) => Object.fromEntries(keys.split(" ").map((key) => [key, ""]));

export const hint = (text) => element("p", { class: "hint" }, text);

export const section = (title, ...parts) => element("section", {}, element("h3", {}, title), parts);

/** A place for what `work` will give, or for the reason why it gave nothing. */
export function later(what, work) {
  const place = element("div", { "aria-busy": "true" }, hint(`Computing ${what}…`));
  const reason = ({ code, message }) =>
    hint(["unsupported", "no_training_data"].includes(code) ? message : `Could not compute ${what}. ${message}`);
  work.catch(reason).then((parts) => (fill(place, parts).ariaBusy = null));
  return place;
}

export function labelled(label, control) {
  return element("div", { class: "field" }, element("label", { for: control.id }, label), control);
}

/** A menu of `[value, label]` pairs. */
export const menu = (id, pairs) => setOptions(element("select", { id }), pairs);

/** Labelled `controls`, over what `work` makes of their values, anew after each change. */
export function adjustable(what, controls, work) {
  const place = element("div");
  const change = () => fill(place, later(what, work(...controls.map(([, { value }]) => value))));
  change();
  return [element("div", { class: "row", change }, controls.map((pair) => labelled(...pair))), place];
}

export function facts(values) {
  const known = Object.entries(values).filter(([, value]) => value != null);
  if (!known.length) return null;
  const pair = ([key, value]) =>
    element("div", {}, element("dt", {}, heading(key)), element("dd", {}, cell(key, value)));
  return element("dl", { class: "facts" }, known.map(pair));
}

export function warnings(list) {
  if (!list.length) return null;
  const grave = list.some(({ code }) => code === "separation" || code === "not_converged");
  const title = grave ? "Do not rely on this fit" : list.length > 1 ? "Warnings" : "Warning";
  return element(
    "div",
    { class: grave ? "notice grave" : "notice" },
    element("strong", {}, title),
    element("ul", {}, list.map(({ message }) => element("li", {}, message))),
  );
}

/** The warnings of a result that `shown` does not have already. */
export function newWarnings(result, shown) {
  const isNew = ({ message }) => !shown.some((other) => other.message === message);
  return warnings(result.warnings.filter(isNew));
}
