// Talks to the routes in `api/mod.rs`.

/** The arguments with which a page is rendered.
 * @typedef {object} Visit
 * @property {HTMLElement} main
 * @property {{program: string, writes: boolean, profiler: number, queues: any[], registry: any}} app
 * @property {URLSearchParams} parameters
 * @property {AbortSignal} signal aborts when the visitor leaves the page
 */

/** @param {string} path @returns {URL} */
function address(path) {
  const url = new URL(`../../api/${path}`, import.meta.url);
  // `fetch` refuses a URL with a login in it. The browser sends the login by itself.
  url.username = url.password = "";
  return url;
}

/** @param {URL} url @param {RequestInit} options @returns {Promise<any>} */
async function call(url, options) {
  const response = await fetch(url, options).catch((error) => {
    throw error.name === "AbortError" ? error : new Error("The dashboard's server does not answer.");
  });
  if (response.redirected) throw new Error("The request was redirected. If your login has ended, reload the page.");
  if (!response.ok) throw new Error((await response.text()).slice(0, 2000) || `The server answered ${response.status}.`);
  return response.json();
}

/** @param {string} path @param {Record<string, string | undefined>} [query] @param {AbortSignal} [signal] @returns {Promise<any>} */
export function get(path, query = {}, signal) {
  const url = address(path);
  for (const [name, value] of Object.entries(query)) if (value) url.searchParams.set(name, value);
  return call(url, { signal });
}

/** @param {string} path @param {object} body @returns {Promise<any>} */
export function post(path, body) {
  const headers = { "Content-Type": "application/json", "X-Cqrs-Dashboard": "1" };
  return call(address(path), { method: "POST", headers, body: JSON.stringify(body) });
}
