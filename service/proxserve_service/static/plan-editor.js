// The plan's lines as a form. What stands in the form is the plan that is wanted.
import { byId, element } from "./dom.js";

const DECADES = [-2, 5]; // of a slider, unless a weight lies beyond

const sentence = ({ structure, words, weight }) =>
  `${structure === null ? "beams" : JSON.stringify(structure)}: ${words}${weight === null ? "" : `, weight ${weight}`}`;

export const planText = (lines, rule) => [...lines.map(sentence), `scenarios: ${rule}`].join("\n");

export class PlanEditor {
  // `onEdit` is told of every change, and `onRest` of the end of each: a drag is many of the first and one of the second.
  constructor(info, colourOf, onEdit, onRest) {
    Object.assign(this, { colourOf, onEdit, rows: [] });
    this.edited = () => (onEdit(), onRest());
    this.onRest = onRest;
    const names = info.structures.map(({ name }) => name);
    byId("new-structure").replaceChildren(...[...names, "beams"].map((name) => element("option", {}, name)));
    byId("new-line").onsubmit = (event) => {
      event.preventDefault();
      const row = this.row({ structure: names[byId("new-structure").selectedIndex] ?? null, words: byId("new-words").value, weight: null });
      this.rows.push(row);
      byId("lines").append(row.node);
      byId("new-words").value = "";
      this.edited();
    };
    byId("rule-row").hidden = info.scenarios === 1;
    byId("rule").onchange = this.edited;
    this.show(info.lines, /^scenarios: (.+)/.exec(info.plan)?.[1] ?? "nominal", true);
  }

  get lines() {
    return this.rows.map((row) => row.read());
  }

  get text() {
    return planText(this.lines, byId("rule").value);
  }

  // Unless it is `anew`, these are the same lines as the service words them, and the rows keep their place and focus.
  show(lines, rule, anew) {
    byId("rule").value = rule;
    if (!anew && lines.length === this.rows.length) return this.rows.forEach((row, k) => row.write(lines[k]));
    this.rows = lines.map((line) => this.row(line));
    byId("lines").replaceChildren(...this.rows.map((row) => row.node));
  }

  // A refusal names its line.
  mark(message) {
    const wrong = Number(/^line (\d+)/.exec(message ?? "")?.[1]) - 1;
    this.rows.forEach((row, k) => row.node.querySelector("input").setAttribute("aria-invalid", k === wrong));
  }

  row(line) {
    const name = line.structure ?? "beams";
    const words = element("input", { class: "words", list: "wordings", spellcheck: false, autocapitalize: "off" });
    const weight = element("input", { type: "number", min: 0, step: "any", placeholder: "hard" });
    const slider = element("input", { type: "range", step: 0.05 });
    const remove = element("button", { type: "button", class: "remove" }, "×");
    const node = element("div", { class: "line", colour: this.colourOf(line.structure) },
      element("span", { class: "term" }, name), words, remove, slider, weight);
    const said = {}; // what was last sent or shown, so that typing which is under way is neither sent nor lost

    const placeSlider = () => {
      const power = said.weight ? Math.log10(said.weight) : DECADES[0];
      slider.min = Math.min(DECADES[0], Math.floor(power));
      slider.max = Math.max(DECADES[1], Math.ceil(power));
      slider.value = power;
    };
    const write = (now) => {
      if (now.words !== said.words) words.value = said.words = now.words;
      if (now.weight !== said.weight) {
        weight.value = (said.weight = now.weight) ?? "";
        placeSlider();
      }
      slider.hidden = weight.hidden = now.takes_weight === false;
      slider.setAttribute("aria-valuetext", now.weight ?? "hard");
      const labels = [[words, "words"], [weight, "weight"], [slider, "weight"], [remove, "remove"]];
      for (const [control, what] of labels) control.setAttribute("aria-label", `${name} ${now.words} ${what}`);
    };
    const row = { node, write, read: () => ({ structure: line.structure, ...said }) };

    words.onchange = () => {
      said.words = words.value;
      if (/\b(weight|penalty|hard)\b/i.test(words.value)) said.weight = null; // the words then say it
      this.edited();
    };
    weight.onchange = () => {
      if (!weight.reportValidity()) return;
      said.weight = weight.value === "" ? null : weight.valueAsNumber;
      placeSlider();
      this.edited();
    };
    slider.oninput = () => {
      weight.value = said.weight = Number((10 ** slider.valueAsNumber).toPrecision(3));
      slider.setAttribute("aria-valuetext", said.weight);
      this.onEdit();
    };
    slider.onchange = this.onRest;
    remove.onclick = () => {
      this.rows.splice(this.rows.indexOf(row), 1);
      (node.nextElementSibling?.querySelector("input") ?? byId("new-words")).focus();
      node.remove();
      this.edited();
    };
    write(line);
    return row;
  }
}
