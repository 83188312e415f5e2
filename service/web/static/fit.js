// A fitted model. Until it is stored, each call about it carries its whole request.

import { get, getBlob, post, postForBlob } from "./api.js";

export const DEPENDENCE = ["covariance", "cluster", "strata", "lag", "time"];

/** Throws the error of an included analysis with the field that a direct call would name. */
export function ownField(error) {
  error.field = error.field?.replace(/^include\.[^.]+\./, "");
  error.message = error.message.replace(/'include\.[^.']+\./, "'");
  throw error;
}

export class Fit {
  /** `body` is the request of `fit`, `stored` has its `id`, `name` and `version` once it is
   * stored, `number` counts the fits of this tab, and `fitted` is the model as the service saw it. */
  constructor({ body, stored, number, fitted }, level) {
    Object.assign(this, { body, stored, number, fitted, level, answers: new Map() });
  }

  /** The record of a stored model, by any reference to it. */
  static async record(reference) {
    const found = await get(`v1/models/${encodeURIComponent(reference)}`);
    const { id, name, version } = found;
    const dependence = Object.entries(found.dependence ?? {}).filter(([, value]) => value !== null);
    const body = { dataset_id: found.dataset_id, model: found.model, ...Object.fromEntries(dependence) };
    return { body, stored: { id, name, version } };
  }

  toJSON() {
    return { body: this.body, stored: this.stored, number: this.number, fitted: this.fitted };
  }

  get title() {
    return this.stored?.name ? `${this.stored.name}@${this.stored.version}` : `Fit ${this.number}`;
  }

  /** The fields by which a request names this fit. */
  get source() {
    return { ...(this.stored ? { model_id: this.stored.id } : this.body), level: this.level };
  }

  async run() {
    try {
      this.result = await post("v1/fit", this.source);
    } catch (error) {
      if (error.code !== "no_training_data") throw error;
      // Its limits are at the level that it was stored with, which it does not say.
      this.result = await get(`v1/models/${this.stored.id}`);
      this.withoutData = true;
    }
    this.fitted = this.result.model;
    return this;
  }

  /** Completes the request of a stored model, which does not say how it read `dataset`. */
  adopt(dataset) {
    this.body.model ??= this.fitted;
    const differs = ({ name, type }) => dataset?.columns.some((column) => column.name === name && column.type !== type);
    const declared = (this.result.inputs ?? []).filter(differs).map(({ name, type }) => [name, type]);
    if (declared.length) this.body.types = Object.fromEntries(declared);
  }

  async store(labels = {}) {
    const { id, name, version } = await post("v1/models", { ...this.source, ...labels });
    this.stored = { id, name, version };
  }

  /** How to ask for an analysis. Not every one takes clusters, but each keeps to those of a fit
   * that includes it. */
  call(name, options = {}) {
    if (!DEPENDENCE.some((field) => field in this.source)) {
      return { name, body: { ...this.source, ...options }, read: (result) => result };
    }
    const body = { ...this.source, include: { [name]: options } };
    return { name: "fit", body, read: (result) => result[name.replaceAll("-", "_")] };
  }

  analysis(analysis, options) {
    const { name, body, read } = this.call(analysis, options);
    return this.once(JSON.stringify([analysis, options]), () => post(`v1/${name}`, body).then(read, ownField));
  }

  /** The list of its charts, with the name of its `ratios`. */
  listing() {
    return this.once("plots", () => (this.stored ? get(`${this.path}/plots`) : post("v1/plots", this.source)));
  }

  chart = (file) => (this.stored ? getBlob(`${this.path}/plots/${file}`) : postForBlob(`v1/plots/${file}`, this.source));

  report() {
    return this.stored ? getBlob(`${this.path}/report?level=${this.level}`) : postForBlob("v1/report", this.source);
  }

  get path() {
    return `v1/models/${this.stored.id}`;
  }

  /** Views share an answer; a failure is asked for again. */
  once(key, ask) {
    if (!this.answers.has(key)) {
      this.answers.set(key, ask());
      this.answers.get(key).catch(() => this.answers.delete(key));
    }
    return this.answers.get(key);
  }
}
