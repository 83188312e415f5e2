// Writing any text as a literal: in a formula, in JSON, in a shell, in Python and in R.

const RESERVED = /^(T|F|TRUE|FALSE|NULL|NA|NaN|Inf|NA_\w+_|if|else|for|in|while|repeat|next|break|function)$/;
const ESCAPES = { "\\": "\\\\", "`": "\\`", "\n": "\\n", "\r": "\\r", "\t": "\\t" };
// Characters that cannot be seen, or that make a terminal or an editor show something else.
const INVISIBLE = /[\x7f-\xa0\xad\u061c\u200b-\u200f\u2028-\u202e\u2060-\u2069\ufeff]/g;

export function formulaName(name) {
  const plain = /^\p{L}[\p{L}\p{Nd}._]*$/u.test(name) && !RESERVED.test(name);
  return plain ? name : `\`${name.replace(/[\\`\n\r\t]/g, (sign) => ESCAPES[sign])}\``;
}

export function json(value) {
  const escape = (sign) => `\\u${sign.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify(value, null, 2).replace(INVISIBLE, escape);
}

export const shell = (text) => `'${text.replaceAll("'", "'\\''")}'`;

export const rString = (text) => `'${text.replace(/[\\']/g, "\\$&")}'`;

/** JSON is Python, but for three words outside its strings. */
export function python(value) {
  const words = { true: "True", false: "False", null: "None" };
  const token = /"(?:[^"\\]|\\.)*"|true|false|null/g;
  return json(value).replace(token, (text) => (text[0] === '"' ? text : words[text]));
}
