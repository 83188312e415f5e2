// The model's type and that type's own fields. The service says which there are.

import { Problem } from "./api.js";
import { controlsFor, described, dressed, oneColumn, valuesOf } from "./controls.js";
import { byId, element, fill, setOptions } from "./dom.js";
import { DEPENDENCE } from "./fit.js";
import { typeOf } from "./guess.js";
import { typeName } from "./names.js";
import { formulaName } from "./quoting.js";
import { defaultOf, FIT_FIELDS, MODEL_TYPES } from "./schema.js";

const ELSEWHERE = ["type", "formula", "levels"];
const MAIN = ["family", "link"];
const OF_ROWS = /weights$|^offset$|^subset$/;
const OF_GROUPS = /absorb/;
const OF_THE_REQUEST = ["cluster", "covariance", "group_by", ...DEPENDENCE];
const SELDOM = ["lag", "time"];
const EXPOSURE_HELP =
  "The time or size over which each row’s count was taken. Its logarithm is the offset, so that the model describes rates.";
const GLM_HINT = "A formula with `s(x)` makes it additive, and one with `(1 | group)` mixed.";

const type = byId("type");
let dataset = null;
let ofModel = new Map();
let ofRequest = new Map();
let exposure = null;
let family;
let usualFamily;

const spec = () => MODEL_TYPES.get(type.value);
const names = (keep = () => true) => dataset.columns.filter(keep).map(({ name }) => name);
const logOf = (name) => `log(${formulaName(name)})`;

function placeOf(name) {
  if (OF_ROWS.test(name)) return "row-options";
  if (OF_GROUPS.test(name)) return "group-options";
  return MAIN.includes(name) || !(name in MODEL_TYPES.get("glm").properties) ? "main-options" : "more-options";
}

function listTypes() {
  const others = [...MODEL_TYPES.keys()].filter((name) => name !== "glm").map((name) => [name, typeName(name)]);
  setOptions(type, [["glm", typeName("glm")], ...others.sort(([, one], [, other]) => one.localeCompare(other))]);
}

/** Shows a request of `fit`. A value that the type cannot have gives way to the default. */
export function showOptions(given, { model, ...request }) {
  dataset = given;
  if (!type.length) listTypes();
  type.value = model.type ?? "glm";
  const { properties, required, description } = spec();
  usualFamily = defaultOf(properties.family);
  const numeric = names((column) => typeOf(dataset, column) === "number");
  const exposed = numeric.find((name) => model.offset === logOf(name));
  const own = Object.fromEntries(Object.entries(properties).filter(([name]) => !ELSEWHERE.includes(name)));
  const shared = Object.fromEntries(OF_THE_REQUEST.map((name) => [name, FIT_FIELDS[name]]));
  ofModel = controlsFor("model", own, exposed ? { ...model, offset: undefined } : model, names(), required);
  ofRequest = controlsFor("", shared, request, names());
  exposure = dressed("exposure", "Exposure", EXPOSURE_HELP, oneColumn(numeric, exposed));
  const at = (place) => [...ofModel].filter(([name]) => placeOf(name) === place).map(([, { node }]) => node);
  const ofRows = (seldom) => [...ofRequest].filter(([name]) => SELDOM.includes(name) === seldom).map(([, { node }]) => node);
  fill(byId("type-hint"), described(type.value === "glm" ? GLM_HINT : description.split("\n\n")[0]));
  fill(byId("main-options"), at("main-options"));
  fill(byId("row-options"), exposure.node, at("row-options"));
  fill(byId("group-options"), at("group-options"), ofRows(false));
  fill(byId("more-options"), at("more-options"), ofRows(true));
  fill(byId("column-names"), numeric.map((value) => element("option", { value })));
}

/** The request of `fit` that the controls describe, but for its formula and levels. */
export function chosenOptions() {
  // Without a type, the service lets the formula decide.
  const model = { ...(type.value !== "glm" && { type: type.value }), ...valuesOf(ofModel) };
  const exposed = exposure.read();
  if (exposed && model.offset) {
    const detail = `The exposure is an offset too. Choose one, or write their sum here: ${logOf(exposed)} + …`;
    throw new Problem({ detail, field: "model.offset" });
  }
  if (exposed) model.offset = logOf(exposed);
  return { model, ...valuesOf(ofRequest) };
}

/** With any other link, the logarithm of an exposure does not make a rate. */
export function checkExposure({ link }) {
  if (!exposure.read() || !link || ["log", "cloglog"].includes(link)) return;
  const detail = `An exposure needs the log link, and this model’s is ${link}. Choose a family for counts.`;
  throw new Problem({ detail, field: "exposure" });
}

/** The columns that the control of this field names. */
export function columnsAt(field = "") {
  const control = field === "exposure" ? exposure : (ofRequest.get(field) ?? ofModel.get(field.replace(/^model\./, "")));
  const isColumn = (value) => names().includes(value);
  return /contrasts|dependence$/.test(field) ? [] : [readIfValid(control)].flat().filter(isColumn);
}

function readIfValid(control) {
  try {
    return control?.read();
  } catch {
    return undefined; // Fitting says what is wrong with it.
  }
}

/** Shows the controls anew with these fields of the model. A link belongs to its family, and goes. */
export function changeModel(changes) {
  const current = (controls) => Object.fromEntries([...controls].map(([name, one]) => [name, readIfValid(one)]));
  const [model, exposed] = [current(ofModel), exposure.read()];
  // A type without a family hands the last one on to the next that has.
  if (ofModel.has("family")) family = model.family ?? usualFamily;
  const kept = { ...model, family, link: undefined, ...(exposed && { offset: logOf(exposed) }) };
  showOptions(dataset, { model: { ...kept, type: type.value, ...changes }, ...current(ofRequest) });
}

type.addEventListener("change", () => changeModel({}));
byId("main-options").addEventListener("change", ({ target }) => {
  if (target.id !== "set-model-family") return;
  changeModel({});
  byId(target.id).focus();
});
