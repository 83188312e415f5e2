// Small edits to the text of a formula, which leave the rest of it as it was typed.

import { formulaName } from "./quoting.js";

const TOKEN = /`(?:[^`\\]|\\.)*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[\p{L}\p{Nd}._]+|[^]/gu;

const tokens = (text) => text.match(TOKEN) ?? [];

/** The pieces between those `signs` that are in no brackets. Each but the first starts with its sign. */
function split(text, signs) {
  const pieces = [""];
  let depth = 0;
  for (const token of tokens(text)) {
    depth += (token === "(") - (token === ")");
    if (!depth && token.length === 1 && signs.includes(token)) pieces.push("");
    pieces[pieces.length - 1] += token;
  }
  return pieces;
}

/** The response, and the right-hand sides that `|` separates. */
function sides(formula) {
  const [left, ...right] = split(formula, "~");
  if (!right.length) return [left.trim(), [""]];
  return [left.trim(), split(right.join("").slice(1), "|").map((part) => part.replace(/^\|/, "").trim())];
}

const joined = (left, parts) => `${left} ~ ${parts.map((part) => part || "1").join(" | ")}`;
const termsOf = (part) => split(part, "+-").filter((term) => term.trim());
const unsigned = (term) => term.replace(/^\s*[+*-]/, "").trim();
const sum = (terms) => terms.map((term) => term.trim()).join(" ").replace(/^\+\s*/, "");
const isRemoval = (term) => term.trim().startsWith("-");
const isName = (text, name) => text === formulaName(name) || text === `\`${name}\``;

/** What `(…)` holds, and any power after it. */
const bracketed = (text) => (split(text, "^:*/").length <= 2 && /^\((.*)\)(\s*\^\s*\d+)?$/s.exec(text)?.slice(1)) || [];

/** The grouping of a random term such as `(1 | school)`. */
const groupOf = (term) => split(bracketed(unsigned(term))[0] ?? "", "|").slice(1).at(-1)?.slice(1).trim();

/** A name before `(` or `=` is a function or an argument. */
export function mentions(text, name) {
  const all = tokens(text).filter((token) => token.trim());
  const isKeyword = (at) => all[at + 1] === "(" || (all[at + 1] === "=" && all[at + 2] !== "=");
  return all.some((token, at) => isName(token, name) && !isKeyword(at));
}

const explains = (term) => !isRemoval(term) && !groupOf(term) && !/^offset\s*\(/.test(unsigned(term));

/** Gives a test of whether a column is among the formula's terms. */
export function termTest(formula) {
  const [left, parts] = sides(formula);
  const terms = parts.flatMap(termsOf);
  const [used, removed] = [terms.filter(explains).join("+"), terms.filter(isRemoval).map(unsigned)];
  const dot = tokens(used).includes(".");
  return (name) => !removed.some((term) => isName(term, name)) && (mentions(used, name) || (dot && !mentions(left, name)));
}

export const responseOf = (formula) => sides(formula)[0];

function appended(formula, term) {
  const [left, [first, ...others]] = sides(formula);
  return joined(left, [["", "1"].includes(first) ? term : `${first.replace(/\s*\+$/, "")} + ${term}`, ...others]);
}

function keeping(formula, keep) {
  const [left, parts] = sides(formula);
  return joined(left, parts.map((part) => sum(termsOf(part).filter(keep))));
}

export function withTerm(formula, name) {
  const restored = keeping(formula, (term) => !(isRemoval(term) && isName(unsigned(term), name)));
  return termTest(restored)(name) ? restored : appended(restored, formulaName(name));
}

/** `a * b` without `b` is `a`, and `(a + b + c)^2` without it is `(a + c)^2`. */
function partWithout(part, name) {
  const factorWithout = (factor) => {
    if (!mentions(factor, name)) return factor;
    const [inner, power = ""] = bracketed(factor);
    const rest = inner && partWithout(inner, name);
    return rest && `(${rest})${power}`;
  };
  const termWithout = (term) => {
    if (!explains(term) || !mentions(term, name)) return term;
    const rest = split(unsigned(term), "*").map(unsigned).map(factorWithout).filter(Boolean);
    return rest.length ? `+ ${rest.join(" * ")}` : "";
  };
  return sum(termsOf(part).map(termWithout).filter(Boolean));
}

export function withoutTerm(formula, name) {
  const [left, parts] = sides(formula);
  const rest = parts.map((part) => partWithout(part, name));
  const minus = (part) => (termTest(joined(left, [part]))(name) ? `${part} - ${formulaName(name)}` : part);
  return joined(left, rest.map(minus));
}

export const withResponse = (formula, name) => withoutTerm(joined(formulaName(name), sides(formula)[1]), name);

export function hasGroup(formula, name) {
  return sides(formula)[1].flatMap(termsOf).some((term) => isName(groupOf(term), name));
}

export const withGroup = (formula, name) => appended(withoutTerm(formula, name), `(1 | ${formulaName(name)})`);

export const withoutGroup = (formula, name) => keeping(formula, (term) => !isName(groupOf(term), name));
