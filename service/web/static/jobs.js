// The bootstrap and cross-validation, as jobs with a progress bar and a way to stop them.

import { get, getBlob, post } from "./api.js";
import { charts } from "./charts.js";
import { showCall } from "./code.js";
import { announce, byId, fill, filledFields, whileBusy } from "./dom.js";
import { clearErrors, showError } from "./errors.js";
import { ownField } from "./fit.js";
import { counted, number } from "./format.js";
import { facts, hint, newWarnings, table, usual } from "./views.js";

const POLL_MS = 250;
const PATIENCE = 20;
const PASSING = ["no_answer", "overloaded", "shutting_down", "store_unavailable"];
const METHODS = { bca: "BCa" };

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Whole numbers go as numbers; anything else as typed, for the service to refuse by name. */
function options(form) {
  const typed = ([name, text]) => [name, /^-?\d+$/.test(text) ? Number(text) : text];
  return Object.fromEntries(Object.entries(filledFields(form)).map(typed));
}

class JobForm {
  constructor(analysis, title, view) {
    Object.assign(this, { analysis, title, view, form: byId(`${analysis}-form`) });
    this.running = this.form.querySelector(".running");
    this.outcome = this.form.querySelector(".outcome");
    this.button = this.form.querySelector(".primary");
    this.form.addEventListener("submit", (event) => {
      event.preventDefault();
      whileBusy(this.button, "Running…", () => this.run(this.fit));
    });
    this.running.querySelector("button").addEventListener("click", () => {
      this.cancelled = true;
      this.button.focus();
    });
  }

  /** A job of the last model is stopped: nobody would see its result. */
  reset(fit) {
    Object.assign(this, { fit, cancelled: true });
    clearErrors(this.form);
    fill(this.outcome);
  }

  async run(fit) {
    const asked = options(this.form);
    if (this.analysis === "bootstrap" && !fit.result.coefficients.length) asked.statistic = "predictions";
    this.reset(fit);
    this.cancelled = false;
    this.showProgress({ status: "queued" });
    this.running.hidden = false;
    try {
      const call = fit.call(this.analysis, asked);
      const job = await this.follow(await post(`v1/jobs/${call.name}`, call.body).catch(ownField));
      const parts = job.status === "cancelled" ? hint("Cancelled.") : await this.result(job, fit, asked);
      if (fit !== this.fit) return;
      fill(this.outcome, parts);
      announce(`${this.title} ${job.status === "cancelled" ? "cancelled" : "finished"}.`);
    } catch (error) {
      if (fit === this.fit) showError(this.form, error);
    } finally {
      this.running.hidden = true;
    }
  }

  async follow(job) {
    let failures = 0;
    while (job.status === "queued" || job.status === "running") {
      this.showProgress(job);
      await pause(POLL_MS * (1 + failures));
      try {
        job = await (this.cancelled ? post(`v1/jobs/${job.id}/cancel`) : get(`v1/jobs/${job.id}`));
        failures = 0;
      } catch (error) {
        // A job outlives a restart of the service.
        if (!PASSING.includes(error.code) || ++failures > PATIENCE) throw error;
      }
    }
    return job;
  }

  showProgress({ status, progress }) {
    const [bar, text] = this.running.children;
    const share = status === "running" ? progress.done / progress.total : 0;
    if (share > 0) bar.value = share;
    else bar.removeAttribute("value");
    text.textContent = status === "queued" ? "Waiting" : `${Math.floor(100 * share)}%`;
  }

  async result(job, fit, asked) {
    const base = `v1/jobs/${job.id}`;
    const result = fit.call(this.analysis).read(await get(`${base}/result`));
    const { plots } = await get(`${base}/plots`);
    if (fit !== this.fit) return null;
    const again = fit.call(this.analysis, { ...asked, seed: result.seed ?? undefined });
    showCall(this.title, `v1/${again.name}`, again.body);
    const own = plots.filter(({ name }) => name === this.analysis);
    const pictures = charts((file) => getBlob(`${base}/plots/${file}`), own);
    return [newWarnings(result, fit.result.warnings), this.view(result, fit.level), pictures];
  }
}

function bootstrapView({ intervals, replicates, method, seed }, level) {
  const failed = replicates.failed ? `, and ${number(replicates.failed)} that failed` : "";
  return [
    table("Bootstrap intervals", intervals, usual("term estimate bias std_error conf_low conf_high"), level),
    hint(`${counted(replicates.used, "replicate")}${failed}; ${METHODS[method] ?? method} intervals; seed ${seed}.`),
  ];
}

function validationView({ metrics, folds, seed }) {
  const drawn = seed === null ? "" : `; seed ${seed}`;
  return [facts(metrics), hint(`Over the held-out rows of ${counted(folds.length, "fold")}${drawn}.`)];
}

const forms = [
  new JobForm("bootstrap", "Bootstrap", bootstrapView),
  new JobForm("cross-validation", "Cross-validation", validationView),
];

export const resetJobs = (fit) => forms.forEach((form) => form.reset(fit));
