// What outlives a reload of this tab. A browser may forbid storage, and then nothing does.

export function recall(name) {
  try {
    return sessionStorage.getItem(name);
  } catch {
    return null;
  }
}

export function remember(name, text) {
  try {
    sessionStorage.setItem(name, text);
  } catch {
    // The page works without it.
  }
}
