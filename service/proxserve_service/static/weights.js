// A job's weights as sliders, and the changes that take the job to where they stand.
import { element, number } from "./dom.js";

const DECADES = 2;
const hasNoSize = (h) => h === "zero" || h.startsWith("ind_");

// A target pays c - d below its prescription and c + d above: planners think in those two.
function isTwoSided({ h, of, side, varying, parameters: { a, b, c, d } }) {
  return side === "f" && h === "abs" && !of && a === 1 && b !== 0 && !varying.length && Math.abs(d) <= c;
}

function weightsOf(term) {
  const { c, d, e } = term.parameters;
  if (isTwoSided(term)) return { underdose: c - d, overdose: c + d };
  const weights = hasNoSize(term.h) ? {} : { c };
  if (hasNoSize(term.h) && d !== 0) weights.d = d;
  if (e !== 0) weights.e = e;
  return weights;
}

const LABELS = { c: "weight", d: "linear weight", e: "quadratic weight" };

export class Weights {
  constructor(container, terms, isPlan, onMove) {
    this.wanted = new Map();
    const names = isPlan ? LABELS : { ...LABELS, underdose: "weight below", overdose: "weight above" };
    const groups = terms.flatMap((term) => {
      const weights = weightsOf(term);
      this.wanted.set(`${term.side} ${term.name}`, weights);
      const sliders = Object.keys(weights).map((key) => slider(weights, key, names[key] ?? key, term.name, onMove));
      return sliders.length ? [element("fieldset", { colour: term.colour }, element("legend", { class: "term" }, term.name), ...sliders)] : [];
    });
    container.replaceChildren(...(groups.length ? groups : [element("p", { class: "note" }, "These terms have no weights.")]));
  }

  changesFrom(summary) {
    const body = { f: [], g: [] };
    for (const term of summary.terms) {
      const [wanted, { name, parameters }] = [this.wanted.get(`${term.side} ${term.name}`), term];
      const change = { name };
      if ("underdose" in wanted) {
        Object.assign(change, { under: wanted.underdose, over: wanted.overdose });
      } else {
        for (const [key, value] of Object.entries(wanted)) {
          if (!term.varying.includes(key)) change[key] = value;
          else change.scale = { ...change.scale, [key]: value / parameters[key] };
        }
      }
      body[term.side].push(change);
    }
    return body;
  }
}

function slider(weights, key, label, term, onMove) {
  const centre = weights[key] || 1;
  const output = element("output", { "aria-hidden": true }, number(weights[key], 3));
  const input = element("input", {
    type: "range", min: -DECADES, max: DECADES, step: 0.05, value: weights[key] ? 0 : -DECADES,
    "aria-label": `${term} ${label}`, "aria-valuetext": output.textContent,
  });
  input.addEventListener("input", () => {
    weights[key] = Number((centre * 10 ** input.valueAsNumber).toPrecision(3));
    input.setAttribute("aria-valuetext", (output.textContent = number(weights[key], 3)));
    onMove();
  });
  return element("label", {}, label, output, input);
}
