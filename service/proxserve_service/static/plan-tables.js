// A plan's goals and its structures' doses, each beside the plan that it is compared with.
import { byId, comparedCell, element, fixed, say } from "./dom.js";

const LEAST_CHANGE = 0.005;

function outcome(goal) {
  if (goal.in_conflict) return ["in conflict", "bad"];
  if (goal.margin === null) return ["no dose", ""];
  if (goal.met && goal.margin < 0) return ["met, at the limit", "good"];
  return [`${goal.met ? "met" : "missed"} by ${fixed(Math.abs(goal.margin))} ${goal.unit}`, goal.met ? "good" : "bad"];
}

export function showGoals(report, other, colourOf) {
  const goals = report.lines.filter((line) => line.is_goal);
  byId("goals").hidden = !goals.length;
  byId("no-goals").hidden = goals.length > 0;
  byId("goals").tBodies[0].replaceChildren(...goals.map((goal) => {
    const [text, tone] = outcome(goal);
    const before = other?.lines.find((line) => line.text === goal.text)?.value ?? goal.value;
    return element("tr", {},
      element("td", { class: "term", colour: colourOf(goal.structure) }, goal.text),
      comparedCell(`${fixed(goal.value)} ${goal.unit}`, (goal.value ?? before) - before, LEAST_CHANGE),
      element("td", {}, element("span", { class: `badge ${tone}` }, text)));
  }));
  say("conflict", report.conflict.length ? `No plan meets the limits on ${report.conflict.join(" and ")} together. Loosen one, or give it a weight.` : null);
}

// `hidden` is the set of the structures that are not drawn, which each row's box changes.
export function showStructures(report, other, colourOf, hidden, onToggle) {
  const measures = Object.keys(report.structures[0].measures);
  const table = byId("doses");
  const focused = document.activeElement?.dataset.structure;
  table.tHead.replaceChildren(element("tr", {},
    ...["Structure", "Mean", "Min", "Max", ...measures].map((title) => element("th", { scope: "col" }, title))));
  const valuesOf = (it) => [it?.mean, it?.minimum, it?.maximum, ...measures.map((measure) => it?.measures[measure])];
  table.tBodies[0].replaceChildren(...report.structures.map((structure) => {
    const before = valuesOf(other?.structures.find(({ name }) => name === structure.name));
    const box = element("input", { type: "checkbox", "data-structure": structure.name });
    box.checked = !hidden.has(structure.name);
    box.onchange = () => (hidden[box.checked ? "delete" : "add"](structure.name), onToggle());
    return element("tr", {}, element("td", { colour: colourOf(structure.name) }, element("label", {}, box, structure.name)),
      ...valuesOf(structure).map((value, k) => comparedCell(fixed(value), value - before[k], LEAST_CHANGE)));
  }));
  [...table.querySelectorAll("input")].find((box) => box.dataset.structure === focused)?.focus();
}
