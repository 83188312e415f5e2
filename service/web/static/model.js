// Step 2: the form that describes a model. The formula is the one record of the response and the
// terms: their controls edit it, and follow it.

import { columnList, dressed } from "./controls.js";
import { byId, element, fill, setOptions } from "./dom.js";
import { clearErrors } from "./errors.js";
import * as formula from "./formula.js";
import { guessFamily, guessResponse, guessTerms, typeOf } from "./guess.js";
import { chosenLevels, forgetLevels, orderedColumns, resetLevels, showLevels } from "./levels.js";
import { changeModel, chosenOptions, columnsAt, showOptions } from "./options.js";
import { formulaName } from "./quoting.js";

const MOST_TERMS = 500;
const RANDOM_HELP = "Each group gets an intercept of its own, in a mixed model. For slopes, write `(x | group)` in the formula.";

export const form = byId("model-form");
const text = byId("formula");
let dataset = null;
let typed = false;

const usable = () => dataset.columns.filter(({ type }) => type !== "unusable").slice(0, MOST_TERMS);

function write(written) {
  text.value = written;
  follow();
}

/** Sets the controls that stand for parts of the formula. */
function follow() {
  const [left, isTerm] = [formula.responseOf(text.value), formula.termTest(text.value)];
  const inResponse = ({ name }) => formula.mentions(left, name);
  const whole = dataset.columns.findIndex(({ name }) => left === formulaName(name) || left === `\`${name}\``);
  byId("response").value = whole < 0 ? "" : whole;
  for (const box of byId("terms").querySelectorAll("input")) {
    box.checked = isTerm(dataset.columns[box.value].name);
    box.parentElement.hidden = inResponse(dataset.columns[box.value]);
  }
  const isFactor = (column) =>
    typeOf(dataset, column) === "category" ||
    orderedColumns().includes(column.name) ||
    text.value.includes(`factor(${formulaName(column.name)})`);
  const factors = (keep) => usable().filter(isFactor).filter(keep).map(({ name }) => name);
  showLevels({ response: factors(inResponse), terms: factors(({ name }) => isTerm(name)) });
  showRandomGroups();
}

function showRandomGroups() {
  const names = usable().map(({ name }) => name);
  const before = names.filter((name) => formula.hasGroup(text.value, name));
  const { node, read } = dressed("random", "Random intercepts for", RANDOM_HELP, columnList(names, before));
  node.addEventListener("change", () => {
    const now = read() ?? [];
    const kept = before.filter((name) => !now.includes(name)).reduce(formula.withoutGroup, text.value);
    write(now.filter((name) => !before.includes(name)).reduce(formula.withGroup, kept));
    byId("set-random").focus();
  });
  fill(byId("random-groups"), ["glm", "mixed"].includes(byId("type").value) && node);
}

/** The family for this response. A type that was chosen is kept. */
function guessKind(column) {
  const [family, type] = [guessFamily(dataset, column), byId("type").value];
  const guessed = ["glm", "multinomial"].includes(type);
  if (family === "multinomial") changeModel(guessed ? { type: family } : {});
  else changeModel({ family, ...(guessed && { type: "glm" }) });
}

/** To be called when a column is read as another type. */
export function columnChanged(name) {
  const response = dataset.columns[byId("response").value];
  forgetLevels(name);
  if (name === response?.name) guessKind(response);
  follow();
}

function firstGuess() {
  const response = guessResponse(dataset);
  const terms = guessTerms(dataset, response).map(({ name }) => formulaName(name));
  const family = guessFamily(dataset, response);
  const kind = family === "multinomial" ? { type: family } : { family };
  return { model: { formula: `${formulaName(response.name)} ~ ${terms.join(" + ") || "1"}`, ...kind } };
}

/** Shows a request of `fit`, or else a first guess at one. */
export function showModelForm(given, request) {
  dataset = given;
  typed = Boolean(request);
  clearErrors(form);
  byId("model-fields").disabled = byId("terms-field").hidden = !dataset;
  if (!dataset) {
    for (const id of ["response", "main-options"]) fill(byId(id));
    text.value = "";
    return;
  }
  const body = request ?? firstGuess();
  setOptions(byId("response"), dataset.columns.map(({ name }, at) => [at, name]));
  byId("response").append(element("option", { value: "", hidden: true }, "As in the formula"));
  const box = (column) => element("input", { type: "checkbox", value: dataset.columns.indexOf(column) });
  fill(byId("terms"), usable().map((column) => element("label", {}, box(column), column.name)));
  showOptions(dataset, body);
  resetLevels(dataset, body.model.levels);
  write(body.model.formula);
}

/** The body of a request to fit what the form describes. */
export function fitRequest() {
  const { model, ...request } = chosenOptions();
  const isTerm = formula.termTest(text.value);
  const written = `${text.value} ${model.subset ?? ""} ${model.dispersion_formula ?? ""}`;
  const levels = chosenLevels((name) => isTerm(name) || formula.mentions(written, name));
  const types = dataset.types.size > 0 && { types: Object.fromEntries(dataset.types) };
  return { dataset_id: dataset.id, ...types, model: { formula: text.value, ...model, ...(levels && { levels }) }, ...request };
}

byId("terms").addEventListener("change", ({ target }) => {
  write((target.checked ? formula.withTerm : formula.withoutTerm)(text.value, dataset.columns[target.value].name));
});
byId("response").addEventListener("change", ({ target }) => {
  const column = dataset.columns[target.value];
  guessKind(column);
  write(formula.withResponse(text.value, column.name));
});
byId("type").addEventListener("change", showRandomGroups);
// A column that becomes a weight, an exposure or a group leaves the terms that were only guessed.
form.addEventListener("change", ({ target }) => {
  const columns = typed ? [] : columnsAt(target.dataset.field);
  if (columns.length) write(columns.reduce(formula.withoutTerm, text.value));
});
text.addEventListener("input", () => {
  typed = true;
  follow();
});
text.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  form.requestSubmit();
});
