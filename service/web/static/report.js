// Opening or saving the report of the model on show.

import { byId, download, whileBusy } from "./dom.js";
import { clearErrors, showError } from "./errors.js";

const actions = byId("fit-actions");
let fit = null;

export function offerReport(given) {
  fit = given;
}

async function open() {
  // A link can carry neither a key nor a model. The tab is opened first, while the click still counts.
  const tab = window.open();
  tab?.document.body.append("Writing the report…");
  try {
    const blob = await fit.report();
    if (tab) tab.location = URL.createObjectURL(blob);
    else download(blob, "report.html");
  } catch (error) {
    tab?.close();
    throw error;
  }
}

const save = async () => download(await fit.report(), "report.html");

for (const [id, work] of [["open-report", open], ["save-report", save]]) {
  byId(id).addEventListener("click", () => {
    clearErrors(actions);
    whileBusy(byId(id), "Writing…", work).catch((error) => showError(actions, error));
  });
}
