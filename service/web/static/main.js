// Joins the steps: data, then a model, then its results. It keeps them over a reload, and opens links.

import { forgetCalls, showCall } from "./code.js";
import { showColumns, showInstead } from "./columns.js";
import { setUpData, storedDataset } from "./data.js";
import { announce, byId, element, fill, whileBusy } from "./dom.js";
import { clearErrors, showError } from "./errors.js";
import { Fit } from "./fit.js";
import { counted, percent } from "./format.js";
import { resetJobs } from "./jobs.js";
import { columnChanged, fitRequest, form, showModelForm } from "./model.js";
import { checkExposure } from "./options.js";
import { offerReport } from "./report.js";
import { showResults } from "./results.js";
import { onDeletion, showStanding, USUAL_LEVEL } from "./saved.js";
import { loadSchema } from "./schema.js";
import { recall, remember } from "./session.js";
import { selectedPanel, selectPanel } from "./tabs.js";

const WORK = `glm-service work ${location.pathname}`;
const MOST_FITS = 50;

let dataset = null;
let fits = [];
let current = null;
let level = USUAL_LEVEL;
/** Counts what the user has asked to see, so that a late answer does not replace a newer one. */
let turns = 0;

function setFit(fit) {
  current = fit;
  if (fit) {
    level = fit.level;
    fits = [...fits.filter(({ number }) => number !== fit.number), fit].sort((one, other) => one.number - other.number).slice(-MOST_FITS);
  }
  byId("level").value = parseFloat(percent(level));
  clearErrors(byId("level-form"));
  fill(byId("trouble"));
  forgetCalls();
  if (fit) showCall("Fit the model", "v1/fit", fit.source);
  showStanding(fit);
  showResults(fit, { fits, open: (other) => attempt(() => open(other, level)) });
  offerReport(fit);
  resetJobs(fit);
}

function setDataset(given, request) {
  dataset = given;
  if (dataset && request) dataset.types = new Map(Object.entries(request.types ?? {}));
  showColumns(dataset, columnChanged);
  showModelForm(dataset, request);
}

const nextNumber = () => (fits.at(-1)?.number ?? 0) + 1;

/** Fits a record. Null if something else has been asked for meanwhile. */
async function run(record, at) {
  const turn = ++turns;
  byId("results").ariaBusy = "true";
  try {
    const fit = await new Fit(record, at).run();
    return turn === turns ? fit : null;
  } catch (error) {
    if (turn === turns) throw error;
    return null;
  } finally {
    byId("results").ariaBusy = null;
  }
}

function turnToResults() {
  announce(`${current.title}, with ${counted(current.result.warnings.length, "warning")}.`);
  byId("results-title").focus({ preventScroll: true });
  byId("results").scrollIntoView();
}

async function fitModel() {
  clearErrors(form);
  const body = fitRequest();
  const same = fits.find((fit) => JSON.stringify(fit.body) === JSON.stringify(body));
  const fit = await run(same ?? { body, number: nextNumber() }, level);
  if (!fit) return;
  checkExposure((fit.result.groups?.find(({ model }) => model) ?? fit.result).model ?? {});
  setFit(fit);
  turnToResults();
}

/** Shows an earlier or a stored fit, with its data and its form as far as they still exist. */
async function open(record, at, draft) {
  await loadSchema();
  const id = record.body.dataset_id;
  const data = id === dataset?.id ? dataset : id && (await storedDataset(id));
  const fit = await run(record, at);
  if (!fit) return;
  if (!(record instanceof Fit)) fit.adopt(data);
  setDataset(data, draft?.dataset_id === id ? draft : fit.body);
  if (!data) showInstead("The file that this model was fitted to is not stored here. Choose one to fit other models.");
  setFit(fit);
  turnToResults();
}

/** Opens the model that the address names. Whether there is one. */
async function openLink(draft) {
  const link = new URLSearchParams(location.hash.slice(1));
  if (!link.get("model")) return false;
  const record = await Fit.record(link.get("model"));
  const known = fits.find(({ stored }) => stored?.id === record.stored.id);
  await open(known ?? { ...record, number: nextNumber() }, Number(link.get("level") ?? USUAL_LEVEL), known && draft);
  return true;
}

async function attempt(work) {
  try {
    await work();
  } catch (error) {
    fill(byId("trouble"), element("p", { class: "notice grave" }, `The model could not be opened. ${error.message}`));
    byId("results").scrollIntoView();
  }
}

function keepWork() {
  let draft;
  try {
    draft = dataset && fitRequest();
  } catch {
    draft = current?.body; // The form has a fault, so the last fit stands for it.
  }
  remember(WORK, JSON.stringify({ draft, fits, current: current?.number, level, panel: selectedPanel() }));
}

async function resume() {
  const work = JSON.parse(recall(WORK)) ?? {};
  level = work.level ?? level;
  fits = (work.fits ?? []).map((record) => new Fit(record, level));
  selectPanel(work.panel ?? "overview");
  if (await openLink(work.draft)) return;
  const data = work.draft && (await storedDataset(work.draft.dataset_id));
  if (!data || turns) return;
  setDataset(data, work.draft);
  const last = fits.find(({ number }) => number === work.current);
  if (last) await open(last, level, work.draft);
}

async function changeLevel() {
  const wanted = +(Number(byId("level").value) / 100).toPrecision(12);
  if (!(wanted >= 0.5 && wanted < 1)) throw new Error("Give a percentage from 50 to below 100.");
  clearErrors(byId("level-form"));
  const fit = wanted !== level && (await run(current, wanted));
  if (fit) setFit(fit);
}

setUpData({
  started(name) {
    turns++;
    setDataset(null);
    setFit(null);
    showInstead(`Reading ${name}…`);
  },
  ended: setDataset,
});
onDeletion((id) => {
  for (const fit of fits.filter(({ stored }) => stored?.id === id)) fit.stored = undefined;
  // A fit that is no longer stored lives on as its request, if its file does.
  if (current && !current.stored && !dataset) setFit(null);
  else showStanding(current);
});
form.addEventListener("submit", (event) => {
  event.preventDefault();
  whileBusy(byId("fit"), "Fitting…", fitModel).catch((error) => showError(form, error));
});
byId("level-form").addEventListener("submit", (event) => event.preventDefault());
byId("level").addEventListener("change", () => changeLevel().catch((error) => showError(byId("level-form"), error)));
addEventListener("hashchange", () => attempt(openLink));
// Until the earlier work is back, leaving the page must not replace it with nothing.
attempt(resume).then(() => {
  addEventListener("pagehide", keepWork);
  document.addEventListener("visibilitychange", keepWork);
});
