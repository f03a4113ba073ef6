// Requests to the daemon. The credentials stay in this page's memory.

let authorization = null;

/** @param {string} user @param {string} secret */
export function signIn(user, secret) {
  const pair = String.fromCharCode(...new TextEncoder().encode(`${user}:${secret}`));
  authorization = `Basic ${btoa(pair)}`;
}

export const isSignedIn = () => authorization !== null;

/**
 * Fails with the daemon's message and a `status`.
 * @param {string} path @param {RequestInit} [options] @returns {Promise<Response>}
 */
export async function request(path, options = {}) {
  const response = await fetch(`api/v1/${path}`, {
    signal: AbortSignal.timeout(30_000),
    ...options,
    headers: authorization ? { authorization } : {},
    // Otherwise the browser would ask for a password itself, and keep it.
    credentials: "omit",
  });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({ error: response.statusText }));
  throw Object.assign(new Error(problem.error), { status: response.status });
}

/** @param {string} path @returns {Promise<any>} */
export const json = async (path) => (await request(path)).json();

/** @param {string | {base64: string}} blob @returns {Uint8Array} */
export function bytesOf(blob) {
  if (typeof blob === "string") return new TextEncoder().encode(blob);
  return Uint8Array.from(atob(blob.base64), (letter) => letter.charCodeAt(0));
}

/** @param {Uint8Array} bytes */
export const percentEncoded = (bytes) =>
  Array.from(bytes, (byte) => `%${byte.toString(16).padStart(2, "0")}`).join("");
