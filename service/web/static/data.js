// Step 1: uploading a file or an example.

import { address, get, request } from "./api.js";
import { announce, byId, element, fill, filledFields } from "./dom.js";
import { clearErrors, showError } from "./errors.js";
import { counted } from "./format.js";
import { loadSchema } from "./schema.js";

const SAMPLE_CELLS = 50_000;
const SIMULATED = "Simulated data.";
const EXAMPLES = [
  {
    file: "challenger",
    title: "Challenger",
    kind: "Real, 23 rows",
    credit:
      "O-ring damage in the 23 shuttle launches before Challenger, by temperature in °F " +
      "(Dalal, Fowlkes and Hoadley, 1989).",
  },
  { file: "trial", title: "Drug trial", kind: "Simulated, binary", credit: SIMULATED },
  { file: "rentals", title: "Bike rentals", kind: "Simulated, counts", credit: SIMULATED },
  { file: "homes", title: "Home prices", kind: "Simulated, linear", credit: SIMULATED },
];

const form = byId("data-form");

export async function storeFile(body, options = {}) {
  return (await request(`v1/datasets?${new URLSearchParams(options)}`, { method: "POST", body })).json();
}

async function upload({ name, content }) {
  return withSample(await storeFile(await content(), { ...filledFields(form), description: name }));
}

/** A dataset that was uploaded earlier, or null if it has been deleted. */
export async function storedDataset(id) {
  try {
    return await withSample(await get(`v1/datasets/${id}`));
  } catch (error) {
    if (error.code !== "unknown_dataset") throw error;
    return null;
  }
}

async function withSample(stored) {
  const name = stored.name ?? stored.description ?? "Stored data";
  const credit = EXAMPLES.find(({ title }) => title === name)?.credit;
  const limit = Math.max(5, Math.min(1000, Math.floor(SAMPLE_CELLS / stored.n_columns)));
  const [{ data }] = await Promise.all([get(`v1/datasets/${stored.id}/rows?limit=${limit}`), loadSchema()]);
  return { ...stored, name, credit, sample: new Map(Object.entries(data)), types: new Map() };
}

function acceptDrops(take) {
  const mark = (on) => document.body.classList.toggle("dragging", on);
  addEventListener("dragover", (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    mark(true);
  });
  addEventListener("dragleave", () => mark(false));
  addEventListener("drop", (event) => {
    mark(false);
    if (!event.dataTransfer.files.length) return;
    // A file that is dropped on the form for predicting is not new data to fit.
    if (event.target.id === "predict-file") return;
    event.preventDefault();
    take(event.dataTransfer.files[0]);
  });
}

/** Calls `started(name)` as a file goes out, then `ended(dataset)`, with null if it is refused. */
export function setUpData({ started, ended }) {
  let source = null;
  let latest = 0;

  async function read() {
    const turn = ++latest;
    clearErrors(form);
    started(source.name);
    try {
      const dataset = await upload(source);
      if (turn !== latest) return;
      announce(`Read ${counted(dataset.n_rows, "row")} and ${counted(dataset.n_columns, "column")}.`);
      ended(dataset);
    } catch (error) {
      if (turn !== latest) return;
      ended(null);
      showError(form, error);
    }
  }

  function choose(chosen, button = null) {
    source = chosen;
    form.reset();
    byId("reading").hidden = Boolean(button);
    for (const other of byId("examples").children) other.ariaPressed = String(other === button);
    read();
  }

  function exampleButton({ file, title, kind }) {
    const content = async () => (await fetch(address(`page/${file}.csv`))).blob();
    const click = (event) => choose({ name: title, content }, event.currentTarget);
    const attributes = { type: "button", "aria-pressed": "false", click };
    return element("button", attributes, title, " ", element("span", {}, kind));
  }

  const takeFile = (file) => file && choose({ name: file.name, content: () => file });
  fill(byId("examples"), EXAMPLES.map(exampleButton));
  byId("file").addEventListener("change", (event) => takeFile(event.target.files[0]));
  acceptDrops(takeFile);
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    read();
  });
}
