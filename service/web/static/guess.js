// First guesses at a model, from the columns' names and first values.

const RESPONSE_NAME = /^(y|response|outcome|target|label|class|result)$/i;
const IDENTIFIER_NAME = /^(|id|index|row|no\.?|unnamed.*)$|[ _.]id$/i;
const MOST_LEVELS = 20;
const MOST_TERMS = 12;

export const typeOf = (dataset, column) => dataset.types.get(column.name) ?? column.type;

function known(dataset, column) {
  return (dataset.sample.get(column.name) ?? []).filter((value) => value !== null);
}

const distinct = (dataset, column) => column.n_levels ?? new Set(known(dataset, column)).size;

/** Neither an identifier nor free text nor mostly missing. */
function isPlausible(dataset, column) {
  const type = typeOf(dataset, column);
  if (IDENTIFIER_NAME.test(column.name) || column.missing > dataset.n_rows / 2) return false;
  if (type !== "category") return type === "number" || type === "boolean";
  const levels = distinct(dataset, column);
  return levels > 1 && levels <= Math.min(MOST_LEVELS, dataset.n_rows / 2);
}

export function guessResponse(dataset) {
  const plausible = dataset.columns.filter((column) => isPlausible(dataset, column));
  const named = plausible.find(({ name }) => RESPONSE_NAME.test(name));
  return named ?? plausible.at(-1) ?? dataset.columns.at(-1);
}

export function guessTerms(dataset, response) {
  const others = dataset.columns.filter((item) => item !== response && isPlausible(dataset, item));
  return others.slice(0, Math.min(MOST_TERMS, Math.max(1, Math.floor(dataset.n_rows / 5))));
}

export function guessFamily(dataset, column) {
  const type = typeOf(dataset, column);
  if (type === "boolean") return "binomial";
  if (type === "category") return distinct(dataset, column) > 2 ? "multinomial" : "binomial";
  const values = known(dataset, column);
  if (values.every((value) => value === 0 || value === 1)) return "binomial";
  // Whole numbers that stay far from zero, such as ages or prices, are seldom counts.
  const whole = values.every((value) => Number.isInteger(value) && value >= 0);
  return whole && Math.min(...values) <= 3 ? "poisson" : "gaussian";
}
