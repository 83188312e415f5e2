// Step 3: which model was fitted, the verdict on it, and its tabs. A tab is filled when it is opened.

import { checks } from "./checks.js";
import { comparison } from "./compare.js";
import { byId, element, fill } from "./dom.js";
import { effects } from "./effects.js";
import { settings } from "./names.js";
import { overview } from "./overview.js";
import { prediction } from "./predict.js";
import { selectedPanel, selectPanel } from "./tabs.js";
import { warnings } from "./views.js";

const PANELS = { overview, checks, effects, compare: comparison, predict: prediction };
const OF_ONE_MODEL = ["checks", "effects", "compare", "predict", "resampling"];
const NEED_ROWS = ["checks", "effects", "compare", "resampling"];

let shown = null;

/** What the service says that it fitted, which is not always all that the form meant. */
function identity({ result, body }) {
  const { model, response, dependence } = result.groups?.find(({ error }) => !error) ?? result;
  const named = model ?? body.model;
  if (!named) return null;
  const pairs = settings({ model: named, ...dependence, group_by: body.group_by });
  if (response?.event) pairs.push(["Event", eventOf(response)]);
  const pair = ([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value));
  return [element("p", { class: "formula" }, named.formula), element("dl", { class: "settings" }, pairs.map(pair))];
}

const eventOf = ({ name, event }) => (name.startsWith("cbind(") ? event : `${name} = ${event}`);

function fillPanel() {
  const id = selectedPanel();
  if (shown && PANELS[id] && !byId(id).hasChildNodes()) fill(byId(id), PANELS[id](shown.fit, shown.others));
}

export function refreshPanel(id) {
  fill(byId(id));
  fillPanel();
}

/** `others` has `fits`, all those of this tab, and `open`, which shows one of them. */
export function showResults(fit, others) {
  shown = fit && { fit, others };
  byId("results-body").hidden = !fit;
  byId("no-results").hidden = Boolean(fit);
  for (const id of Object.keys(PANELS)) fill(byId(id));
  if (!fit) return;
  const calm = !fit.result.groups && element("p", { class: "calm" }, "The fit raised no warnings.");
  fill(byId("verdict"), identity(fit), warnings(fit.result.warnings) ?? calm);
  const lacking = fit.result.groups ? OF_ONE_MODEL : fit.withoutData ? NEED_ROWS : [];
  for (const id of OF_ONE_MODEL) byId(`tab-${id}`).hidden = lacking.includes(id);
  selectPanel(lacking.includes(selectedPanel()) ? "overview" : selectedPanel());
}

addEventListener("tabchange", fillPanel);
