// Building elements. Text is only ever set as text, so a name cannot become markup.

const COLOURS = 10;

export const byId = (id) => document.getElementById(id);

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "colour") node.style.setProperty("--colour", `var(--c${value % COLOURS})`);
    else node.setAttribute(name, value);
  }
  node.append(...children);
  return node;
}

export const element = (tag, attributes = {}, ...children) => build(document.createElement(tag), attributes, children);
export const shape = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export function number(value, digits = 4) {
  if (value === null || value === undefined) return "–";
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-3 || size >= 1e9)) return value.toExponential(Math.min(digits - 1, 3));
  return value.toLocaleString("en", { maximumSignificantDigits: digits });
}

export const fixed = (value) => (value === null || value === undefined ? "–" : value.toFixed(2));

// A table's cell, with how far it is from the value that it is compared with.
export function comparedCell(text, change, least) {
  const shown = Math.abs(change) > least ? `${change > 0 ? "+" : "−"}${number(Math.abs(change), 2)}` : "";
  return element("td", {}, element("small", {}, shown), element("span", {}, text));
}

// With no message it is hidden.
export function say(id, message) {
  byId(id).hidden = !message;
  byId(id).textContent = message ?? "";
}

export function badge(job) {
  const status = job.result?.status ?? job.status;
  const tone = ["solved", "feasible"].includes(status) ? "good" : ["failed", "numerical_error"].includes(status) ? "bad" : "";
  return { text: status.replace("_", " "), style: `badge ${tone}` };
}
