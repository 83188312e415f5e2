// A control for any field of a request, chosen by the field's schema.
// Each is `{ node, read }`, and `read` gives undefined for a field that is left to the service.

import { Problem } from "./api.js";
import { element, fill, setOptions } from "./dom.js";
import { choiceName, fieldName } from "./names.js";
import { choicesOf, defaultOf, shapes } from "./schema.js";

const NUMERIC = ["number", "integer"];

/** A description, with what it has between backticks as code. */
export function described(text = "") {
  return text.split("`").map((part, at) => (at % 2 ? element("code", {}, part) : part));
}

function choice(pairs, value, usual) {
  const input = setOptions(element("select"), pairs.map(([, label], at) => [at, label]));
  const place = (wanted) => pairs.findIndex(([item]) => item === wanted);
  input.selectedIndex = Math.max(0, place(value) < 0 ? place(usual) : place(value));
  const chosen = () => pairs[input.selectedIndex][0];
  return { input, read: () => (chosen() === usual ? undefined : chosen()) };
}

function text(value, parse, attributes) {
  const input = element("input", { value, spellcheck: "false", autocapitalize: "off", autocomplete: "off", ...attributes });
  return { input, read: () => (input.value.trim() ? parse(input.value.trim()) : undefined) };
}

/** What is no number goes as typed, for the service to take or to refuse by name. */
const numberOrWord = (typed) => (typed.trim() && Number.isFinite(+typed) ? +typed : typed);

function numbers(value, usual, several) {
  const parse = (typed) => (several && typed.includes(",") ? typed.split(",").map(numberOrWord) : numberOrWord(typed));
  return text(value === usual ? "" : value?.toString(), parse, { placeholder: usual ?? "Default" });
}

function json(path, value) {
  const parse = (typed) => {
    try {
      return JSON.parse(typed);
    } catch {
      throw new Problem({ detail: "This is not valid JSON.", field: path });
    }
  };
  const given = value && Object.keys(value).length ? JSON.stringify(value) : "";
  return text(given, parse, { class: "code", placeholder: "As JSON" });
}

/** Any number of columns: a menu that adds one, and a button for each that removes it. */
export function columnList(columns, value) {
  let chosen = [value ?? []].flat();
  const input = element("select", { class: "columns" });
  const after = element("div", { class: "chips" });
  function show() {
    const free = columns.map((name, at) => [at, name]).filter(([, name]) => !chosen.includes(name));
    setOptions(input, [["", chosen.length ? "Add another…" : "None"], ...free]);
    fill(after, chosen.map(chip));
  }
  function chip(name) {
    const click = () => {
      chosen = chosen.filter((other) => other !== name);
      input.focus();
      input.dispatchEvent(new Event("change", { bubbles: true }));
    };
    return element("button", { type: "button", "aria-label": `Remove ${name}`, click }, name, " ×");
  }
  input.addEventListener("change", () => {
    if (input.value) chosen.push(columns[input.value]);
    show();
  });
  show();
  return { input, after, read: () => (chosen.length ? [...chosen] : undefined) };
}

export function oneColumn(columns, value, none = "None") {
  return choice([[undefined, none], ...columns.map((name) => [name, name])], value);
}

/** An object that may be left out, such as a penalty: a switch, and its own fields. */
function nested(path, shape, value, columns) {
  const { input, read } = choice([[undefined, "None"], [true, "Yes"]], value ? true : undefined);
  const parts = controlsFor(path, shape.properties, value ?? {}, columns);
  const after = element("div", { class: "nested", hidden: !value }, [...parts.values()].map(({ node }) => node));
  input.addEventListener("change", () => (after.hidden = !read()));
  return { input, after, read: () => read() && valuesOf(parts) };
}

function bare(path, schema, value, columns, required) {
  const [name, kinds, usual] = [path.split(".").at(-1), shapes(schema), defaultOf(schema)];
  const has = (...types) => kinds.find(({ type }) => types.includes(type));
  const items = has("array") && shapes(has("array").items ?? {})[0].type;
  if (kinds.every((kind) => choicesOf(kind).length)) {
    const pairs = kinds.flatMap(choicesOf).map((item) => [item, choiceName(name, item)]);
    return choice(usual === undefined ? [[undefined, "Default"], ...pairs] : pairs, value, usual);
  }
  if (has("boolean")) return choice([[false, "No"], [true, "Yes"]], value, usual);
  if (has(...NUMERIC)) return numbers(value, usual, NUMERIC.includes(items));
  if (items === "string") return columnList(columns, value);
  if (has("object")?.properties) return nested(path, has("object"), value, columns);
  if (!has("string")) return json(path, value);
  if (/\bcolumn\b/.test(schema.description) && !/expression/.test(schema.description)) {
    return oneColumn(columns, value, required ? "Choose a column" : "None");
  }
  return text(value, String, { list: "column-names", placeholder: usual ?? "None" });
}

/** A control with its label and its help, which is shown on request. */
export function dressed(path, label, help, { input, after, read }) {
  const id = `set-${path.replaceAll(".", "-")}`;
  Object.assign(input, { id }).dataset.field = path;
  const note = help && element("p", { class: "hint", id: `${id}-hint`, hidden: true }, described(help));
  const click = ({ target }) => (target.ariaExpanded = String(!(note.hidden = !note.hidden)));
  const about = { type: "button", class: "help", "aria-label": `About: ${label}`, "aria-expanded": "false", click };
  if (note) input.setAttribute("aria-describedby", note.id);
  const parts = [element("label", { for: id }, label), note ? element("button", about, "?") : null, input, note || null, after];
  return { node: element("div", { class: "field" }, parts), read };
}

/** A control for each of `fields`, by name, which starts at that of `values` if it can hold it. */
export function controlsFor(prefix, fields, values, columns, required = []) {
  const one = ([name, schema]) => {
    const path = prefix ? `${prefix}.${name}` : name;
    const control = bare(path, schema, values[name] ?? undefined, columns, required.includes(name));
    // The control itself shows the default.
    const help = schema.description?.replace(/\s*Default: `.*`\.$/, "");
    return [name, dressed(path, fieldName(name), help, control)];
  };
  return new Map(Object.entries(fields).map(one));
}

export function valuesOf(controls) {
  const all = [...controls].map(([name, { read }]) => [name, read()]);
  return Object.fromEntries(all.filter(([, value]) => value !== undefined));
}
