// Opening or saving the report of the model on show.

import { address, getBlob } from "./api.js";
import { byId, download, whileBusy } from "./dom.js";
import { clearErrors, showError } from "./errors.js";
import { key } from "./key.js";

const actions = byId("report-actions");
let path = null;

export function offerReport(fit) {
  path = fit && `v1/models/${fit.id}/report`;
  actions.hidden = !fit;
  clearErrors(actions);
}

async function open() {
  if (!key) return window.open(address(path));
  // A link cannot carry the key. The tab is opened first, while the click still counts.
  const tab = window.open();
  tab?.document.body.append("Writing the report…");
  try {
    const blob = await getBlob(path);
    if (tab) tab.location = URL.createObjectURL(blob);
    else download(blob, "report.html");
  } catch (error) {
    tab?.close();
    throw error;
  }
}

const save = async () => download(await getBlob(path), "report.html");

for (const [id, work] of [["open-report", open], ["save-report", save]]) {
  byId(id).addEventListener("click", () => {
    clearErrors(actions);
    whileBusy(byId(id), "Writing…", work).catch((error) => showError(actions, error));
  });
}
