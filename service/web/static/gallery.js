// Which of a model's charts each tab shows.

import { charts, isWide } from "./charts.js";
import { later } from "./views.js";

const PLACES = {
  overview: ["fitted", "coefficients", "smooths", "group-effects", "importance", "tree", "scree"],
  effects: ["partial-dependence", "surface"],
  means: ["means", "contrasts"],
};

/** The charts of a place. The checks have all that no other place has. */
export function gallery(fit, place, options = {}) {
  const names = PLACES[place];
  const belongs = ({ name }) => (names ?? Object.values(PLACES).flat()).includes(name) === Boolean(names);
  // Among the checks, the ellipse follows the other small charts, and the wide ones come last.
  const rank = (entry) => (names ? names.indexOf(entry.name) : isWide(entry) + (entry.name === "ellipse") / 2);
  const draw = ({ plots, ratios }) => {
    const entries = plots.filter(belongs).sort((one, other) => rank(one) - rank(other));
    return charts(fit.chart, entries, { level: fit.level, ...(ratios && { exponentiate: true }), ...options });
  };
  return later("the charts", fit.listing().then(draw));
}
