// The order of each category's levels, whose first is the reference.

import { get } from "./api.js";
import { announce, byId, element, fill, setOptions } from "./dom.js";
import { hint } from "./views.js";

const MOST_MOVABLE = 12;
const MOST_COLUMNS = 30;

let dataset = null;
let orders = new Map();
let usual = new Map();
let shown = { terms: [], response: [] };
let latest = 0;

export function resetLevels(given, levels = {}) {
  if (given !== dataset) usual = new Map();
  dataset = given;
  orders = new Map(Object.entries(levels).map(([name, order]) => [name, order.map(String)]));
}

export const forgetLevels = (name) => orders.delete(name);

export const orderedColumns = () => [...orders.keys()];

/** The model's `levels`: the orders that were changed, of the columns that `isUsed`. */
export function chosenLevels(isUsed) {
  const used = [...orders].filter(([name]) => isUsed(name));
  return used.length ? Object.fromEntries(used) : undefined;
}

function usualOrder(name) {
  const query = new URLSearchParams({ column: name });
  if (!usual.has(name)) usual.set(name, get(`v1/datasets/${dataset.id}/levels?${query}`));
  return usual.get(name);
}

function editor(name, { levels, total }, at) {
  if (total > levels.length) return hint(`${name} has too many levels to list. Use relevel() in the formula.`);
  // A binary model describes the second level, so that is the one to choose.
  const place = shown.response.includes(name) && total === 2 ? 1 : 0;
  const order = () => orders.get(name) ?? levels;
  const select = element("select", { id: `levels-${at}`, "data-field": `model.levels.${name}` });
  const list = element("ol", { class: "order", hidden: total < 3 || total > MOST_MOVABLE });
  function move(from, to) {
    orders.set(name, order().toSpliced(from, 1).toSpliced(to, 0, order()[from]));
    announce(`The order of ${name} is ${order().slice(0, MOST_MOVABLE).join(", ")}.`);
    show();
  }
  function item(level, from) {
    const click = () => {
      move(from, from - 1);
      (list.children[from - 1].querySelector("button") ?? select).focus();
    };
    const up = { type: "button", class: "quiet", "aria-label": `Move ${level} up`, click };
    return element("li", {}, element("span", {}, level), from > 0 && element("button", up, "↑"));
  }
  function show() {
    setOptions(select, levels.map((level) => [level, level])).value = order()[place];
    fill(list, !list.hidden && order().map(item));
  }
  select.addEventListener("change", () => move(order().indexOf(select.value), place));
  show();
  const role = place ? "Event" : shown.response.includes(name) ? "First level" : "Reference level";
  const label = element("label", { for: select.id }, `${role} of ${name}`);
  return element("div", { class: "field" }, label, select, list);
}

async function draw() {
  if (!byId("levels-group").open) return;
  const [turn, names] = [++latest, [...shown.response, ...shown.terms].slice(0, MOST_COLUMNS)];
  const failed = (name) => (error) => usual.delete(name) && hint(error.message);
  const editors = names.map((name, at) => usualOrder(name).then((found) => editor(name, found, at), failed(name)));
  const parts = await Promise.all(editors);
  if (turn === latest) fill(byId("levels"), parts.length ? parts : hint("The formula has no categories."));
}

/** Offers the categories of the formula's `response` and `terms`. */
export function showLevels(categories) {
  shown = categories;
  draw();
}

byId("levels-group").addEventListener("toggle", draw);
