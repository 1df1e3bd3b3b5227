// Numbers, times and JSON, as people read them.

/** @param {number} count @returns {string} */
export const number = (count) => count.toLocaleString("en");

/** @param {number} count @param {string} noun @returns {string} */
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number} seconds @returns {string} */
export function duration(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"], [1e-3, "ms"]];
  const [size, unit] = units.find(([size]) => seconds >= size) ?? [1e-6, "µs"];
  const amount = Math.max(0, seconds) / size;
  return `${amount < 10 ? Number(amount.toFixed(1)) : Math.round(amount)}\u00a0${unit}`;
}

/** The time of day in the visitor's zone, which it names. @param {string | number} date @returns {string} */
export const clock = (date) => new Date(date).toLocaleTimeString("en-GB", { timeZoneName: "short" });

/** @param {string | number} date @returns {string} */
export const day = (date) => new Date(date).toLocaleDateString("en-GB", { dateStyle: "medium" });

/** @param {string | number} date @returns {string} */
export const moment = (date) => `${day(date)}, ${clock(date)}`;

/** Ids that were made at about the same time differ only at their ends. @param {string} id @returns {string} */
export const shortId = (id) => `…${id.slice(-12)}`;

/** @param {string} path @returns {string} */
export const bare = (path) => path.split("::").at(-1);

/** Indents JSON without parsing it, which would round large numbers. Other text stays as it is.
 * @param {string} text @returns {string} */
export function indented(text) {
  try {
    JSON.parse(text);
  } catch {
    return text;
  }
  let depth = 0;
  const line = () => `\n${"  ".repeat(Math.min(depth, 20))}`;
  return text.replace(/"(?:[^"\\]|\\.)*"|\{\s*\}|\[\s*\]|[{}[\],:]|\s+/g, (token) => {
    if (token === "{" || token === "[") depth += 1;
    else if (token === "}" || token === "]") depth -= 1;
    if ("{[,".includes(token) && token.length === 1) return token + line();
    if (token === "}" || token === "]") return line() + token;
    return token === ":" ? ": " : token.trim();
  });
}
