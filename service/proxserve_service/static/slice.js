// The dose on one plane, under the structures' outlines.
import { get, jobPath } from "./api.js";
import { byId, element, fixed, shape } from "./dom.js";
import { latestOnly } from "./latest.js";

// From no dose to the highest. Each is lighter than the one before, so the order shows without colour too.
const SHADES = [[14, 18, 28], [38, 44, 110], [110, 44, 130], [190, 70, 96], [244, 150, 60], [252, 244, 170]];

function shadeOf(share) {
  const place = Math.min(Math.max(share, 0), 0.9999) * (SHADES.length - 1);
  const [below, above] = SHADES.slice(Math.floor(place));
  return below.map((value, k) => value + (above[k] - value) * (place % 1));
}

function picture({ dose, maximum }) {
  const canvas = element("canvas", { width: dose[0].length, height: dose.length });
  const pixels = new ImageData(canvas.width, canvas.height);
  dose.flat().forEach((value, k) => pixels.data.set([...shadeOf(value / (maximum || 1)), 255], 4 * k));
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  return canvas.toDataURL();
}

export class SliceView {
  constructor(colourOf, hidden, signal, onError) {
    Object.assign(this, { colourOf, hidden, signal, index: null });
    this.fetchSoon = latestOnly(() => this.fetch(), onError);
    byId("axis").onchange = () => ((this.index = null), this.fetchSoon());
    byId("depth").oninput = () => ((this.index = byId("depth").valueAsNumber), this.fetchSoon());
    byId("shades").style.background = `linear-gradient(to right, ${SHADES.map((shade) => `rgb(${shade})`)})`;
  }

  show(job) {
    this.job = job;
    this.fetchSoon();
  }

  async fetch() {
    const index = this.index === null ? "" : `&index=${this.index}`;
    this.slice = await get(jobPath(this.job, `/slice?axis=${byId("axis").value}${index}`));
    this.signal.throwIfAborted();
    if (this.index === null) Object.assign(byId("depth"), { min: this.slice.first, max: this.slice.last, value: this.slice.index });
    this.draw();
  }

  draw() {
    const { slice } = this;
    if (!slice) return;
    const [across, down] = slice.spacing;
    const width = across * slice.dose[0].length;
    const height = down * slice.dose.length;
    const outlines = slice.outlines.filter(({ name }) => !this.hidden.has(name)).flatMap(({ name, edges }) => {
      const d = edges.map(([x0, y0, x1, y1]) => `M${x0 * across} ${y0 * down}L${x1 * across} ${y1 * down}`).join("");
      return [shape("path", { class: "halo", d }), shape("path", { class: "outline", colour: this.colourOf(name), d }, shape("title", {}, name))];
    });
    byId("slice").setAttribute("viewBox", `0 0 ${width} ${height}`);
    byId("slice").replaceChildren(shape("image", { href: picture(slice), width, height, preserveAspectRatio: "none" }), ...outlines);
    byId("depth-shown").textContent = slice.index;
    byId("hottest").textContent = `${fixed(slice.maximum)} Gy`;
    byId("slice-card").hidden = false;
  }
}
