// The service's own description of a fit, from its OpenAPI document.

import { address } from "./api.js";

/** The fields of a request to fit. */
export const FIT_FIELDS = {};
/** Each type of model, by its name. */
export const MODEL_TYPES = new Map();

let schemas = null;

/** The shapes that a field may have, other than null. */
export function shapes(schema) {
  if (schema.$ref) return shapes(schemas[schema.$ref.split("/").at(-1)]);
  const several = schema.anyOf ?? schema.oneOf;
  return several ? several.flatMap(shapes) : schema.type === "null" ? [] : [schema];
}

/** The document has `x-default` for `default`, which would make a generated client require the field. */
export const defaultOf = (schema) => schema?.["x-default"] ?? undefined;

export const choicesOf = (shape) => shape.enum ?? ("const" in shape ? [shape.const] : []);

/** Reads the document, once. It is public, so no key is asked for. */
export async function loadSchema() {
  if (schemas) return;
  const response = await fetch(address("openapi.json"));
  if (!response.ok) throw new Error(`The service did not describe its models (status ${response.status}).`);
  ({ schemas } = (await response.json()).components);
  Object.assign(FIT_FIELDS, schemas.FitRequest.properties);
  for (const spec of shapes(FIT_FIELDS.model)) MODEL_TYPES.set(choicesOf(spec.properties.type)[0], spec);
}
