// The service's charts. They are fetched, since an image's own request could not carry the key, and
// drawn anew for each width and theme, so that their text keeps its size.

import { download, element, fill } from "./dom.js";
import { theme } from "./theme.js";

const SLOW_SECONDS = 8;
const FORMATS = { svg: "SVG", png: "PNG", json: "Vega-Lite" };

const MENUS = { column: "Along", column2: "and", by: "Curves by", term: "Term", term2: "and" };

const shown = new Set();
// One at a time: they are drawn in turn anyway, and a fit should not wait behind all of them.
let queue = Promise.resolve();

export const isWide = ({ name, options }) => options.includes("max_terms") || ["fitted", "surface"].includes(name);

class Chart {
  constructor(getChart, entry, options) {
    Object.assign(this, { getChart, entry, options, wanted: entry.seconds < SLOW_SECONDS });
    this.picture = element("div", { class: "picture" }, this.wanted ? "Drawing…" : this.offer());
    const actions = element("div", { class: "actions" }, "Save as", this.saveButtons());
    this.menus = element("div", { class: "menus" });
    const caption = element("figcaption", {}, entry.description, this.menus, actions);
    const attributes = { class: isWide(entry) ? "chart wide" : "chart", "data-chart": entry.name };
    this.figure = element("figure", attributes, this.picture, caption);
    for (const [option, values] of Object.entries(entry.choices)) {
      if (values.length > 1 && !(option in options)) this.addChoice(option, MENUS[option], values);
    }
    this.observer = new IntersectionObserver(
      (changes) => {
        this.near = changes.at(-1).isIntersecting;
        this.refresh();
      },
      { rootMargin: "600px" },
    );
    this.observer.observe(this.figure);
  }

  offer() {
    const click = () => {
      this.wanted = true;
      fill(this.picture, "Drawing…");
      this.refresh();
    };
    const text = `${this.entry.title} may take about ${Math.round(this.entry.seconds)} s.`;
    return [text, element("button", { type: "button", click }, "Draw it")];
  }

  saveButtons() {
    return Object.entries(FORMATS).map(([format, label]) => {
      const click = () =>
        this.getChart(this.path(format, { width: 720 }))
          .then((blob) => download(blob, `${this.entry.name}.${format}`))
          .catch((error) => this.fail(error));
      const name = `Save ${this.entry.title} as ${label}`;
      return element("button", { type: "button", class: "quiet", "aria-label": name, click }, label);
    });
  }

  path(format, look) {
    const query = new URLSearchParams({ ...this.options, ...look });
    return `${this.entry.name}.${format}?${query}`;
  }

  refresh() {
    if (!this.near || !this.wanted) return;
    const width = Math.min(1600, Math.max(280, Math.floor(this.figure.clientWidth / 10) * 10));
    const lower = ["fitted", "smooths"].includes(this.entry.name) && width > 560 && { height: 260 };
    const path = this.path("svg", { width, theme: theme(), ...lower });
    if (path === this.latest) return;
    this.latest = path;
    queue = queue.then(() => this.draw(path)).catch((error) => this.fail(error));
  }

  async draw(path) {
    if (path !== this.latest || !this.figure.isConnected) return;
    // One that has been scrolled away, or whose tab was left, does not keep the others waiting.
    if (!this.near) return void (this.latest = null);
    const blob = await this.getChart(path);
    const image = element("img", { src: URL.createObjectURL(blob), alt: await describe(blob) });
    await image.decode();
    this.release();
    fill(this.picture, image);
  }

  fail(error) {
    this.release();
    this.latest = null;
    fill(this.picture, error.message);
  }

  release() {
    URL.revokeObjectURL(this.picture.querySelector("img")?.src ?? "");
  }

  /** Adds a menu that sets one of the chart's options. */
  addChoice(option, label, values) {
    const change = ({ target }) => {
      if (target.selectedIndex) this.options[option] = values[target.selectedIndex - 1];
      else delete this.options[option];
      this.refresh();
    };
    const choices = ["Default", ...values].map((value) => element("option", {}, value));
    this.menus.append(element("label", {}, label, element("select", { change }, choices)));
  }
}

/** The sentence that the service puts in an SVG's title. */
async function describe(blob) {
  const title = /<title>(.*?)<\/title>/s.exec(await blob.text())?.[1] ?? "";
  return title.replaceAll("&lt;", "<").replaceAll("&gt;", ">").replaceAll("&amp;", "&");
}

function refreshAll() {
  for (const chart of shown) {
    if (chart.figure.isConnected) chart.refresh();
    else {
      chart.release();
      chart.observer.disconnect();
      shown.delete(chart);
    }
  }
}

/** The charts `entries`, which `getChart("name.svg?query")` fetches. Each takes those of the
 * `options` that it has. */
export function charts(getChart, entries, options = {}) {
  if (!entries.length) return null;
  refreshAll();
  const made = entries.map((entry) => {
    const own = Object.entries(options).filter(([name]) => entry.options.includes(name));
    return new Chart(getChart, entry, Object.fromEntries(own));
  });
  // Added once the caller has put them on the page.
  setTimeout(() => made.forEach((chart) => shown.add(chart)));
  return element("div", { class: "charts" }, made.map(({ figure }) => figure));
}

let resizing;
addEventListener("themechange", refreshAll);
addEventListener("resize", () => {
  clearTimeout(resizing);
  resizing = setTimeout(refreshAll, 300);
});
