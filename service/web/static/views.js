// Results as elements: tables, single numbers and warnings.

import { element } from "./dom.js";
import { cell, heading, number } from "./format.js";

const MOST_ROWS = 1000;

/** A table that can be scrolled by keyboard where it does not fit. */
export function scrolling(label, head, rows) {
  const parts = [element("thead", {}, element("tr", {}, head)), element("tbody", {}, rows)];
  const region = { class: "scroll", role: "region", tabindex: 0, "aria-label": label };
  return element("div", region, element("table", {}, parts));
}

/** `columns` maps keys to headings, or to "" for the usual one. The first names the row. */
export function table(label, records, columns) {
  const shown = records.slice(0, MOST_ROWS);
  const keys = Object.keys(columns).filter((key) => shown.some((record) => record[key] != null));
  const words = keys.map((key) => !shown.some((record) => typeof record[key] === "number"));
  const head = keys.map((key, at) =>
    element("th", { scope: "col", class: words[at] && "words" }, columns[key] || heading(key)),
  );
  const row = (record) =>
    keys.map((key, at) => {
      const attributes = { scope: at === 0 && "row", class: words[at] && "words" };
      return element(at ? "td" : "th", attributes, cell(key, record[key]));
    });
  const rows = shown.map((record) => element("tr", {}, row(record)));
  const more = `The first ${number(MOST_ROWS)} of ${number(records.length)} rows.`;
  return [scrolling(label, head, rows), records.length > MOST_ROWS && hint(more)];
}

export const hint = (text) => element("p", { class: "hint" }, text);

export const section = (title, ...parts) => element("section", {}, element("h3", {}, title), parts);

export function facts(values) {
  const known = Object.entries(values).filter(([, value]) => value != null);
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
