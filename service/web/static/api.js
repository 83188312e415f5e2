// Calls of the public API. Addresses are relative to the page, so any path prefix works.

import { askForKey, key, keysNeeded } from "./key.js";

export class Problem extends Error {
  constructor({ detail, code, field }) {
    super(detail);
    Object.assign(this, { code, field });
  }
}

export const address = (path) => new URL(path, document.baseURI).href;

async function send(path, init) {
  const headers = { ...init.headers, ...(key && { Authorization: `Bearer ${key}` }) };
  try {
    return await fetch(address(path), { ...init, headers });
  } catch {
    const detail = "The service did not answer. Check that it is running, and try again.";
    throw new Problem({ detail, code: "no_answer" });
  }
}

/** A response that succeeded; any other is thrown as a `Problem`. */
export async function request(path, init = {}) {
  if (keysNeeded && !key && !(await askForKey())) {
    throw new Problem({ detail: "This service needs a key.", code: "unauthorized" });
  }
  let response = await send(path, init);
  while (response.status === 401 && (await askForKey(Boolean(key)))) {
    response = await send(path, init);
  }
  if (response.ok) return response;
  // A proxy's refusal is not JSON.
  const other = { detail: `The service answered with the status ${response.status}.` };
  throw new Problem({ ...other, ...(await response.json().catch(() => ({}))) });
}

export const get = async (path) => (await request(path)).json();

export const getBlob = async (path) => (await request(path)).blob();

function sendJson(path, body, accept) {
  const headers = { "Content-Type": "application/json", Accept: accept };
  return request(path, { method: "POST", headers, body: JSON.stringify(body) });
}

export const post = async (path, body) => (await sendJson(path, body, "application/json")).json();

export const postForBlob = async (path, body, accept = "*/*") => (await sendJson(path, body, accept)).blob();

export const remove = (path) => request(path, { method: "DELETE" });
