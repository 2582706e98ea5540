// The charts, as SVG.
import { number, shape } from "./dom.js";

function ticks(low, high, most = 7) {
  const rough = (high - low) / most;
  const step = [1, 2, 5, 10].map((lead) => lead * 10 ** Math.floor(Math.log10(rough))).find((size) => size >= rough);
  const first = Math.floor(low / step);
  return Array.from({ length: Math.ceil(high / step) - first + 1 }, (_, k) => (first + k) * step);
}

const widthOf = (svg) => Math.max(svg.clientWidth, 260);
const ticksAcross = (svg, low, high) => ticks(low, high, Math.min(8, widthOf(svg) / 70));

// Draws the grid, and returns the map from data to the drawing.
function frame(svg, across, up, label, titles) {
  const { height } = svg.viewBox.baseVal;
  const width = widthOf(svg);
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`); // one unit to a pixel, so that a phone can read the labels
  const [left, right, top, bottom] = [56, width - 18, 10, height - 40];
  const x = (value) => left + ((value - across[0]) / (across.at(-1) - across[0])) * (right - left);
  const y = (value) => bottom - ((value - up[0]) / (up.at(-1) - up[0])) * (bottom - top);
  const text = (content, attributes) => shape("text", { "text-anchor": "middle", ...attributes }, content);
  svg.replaceChildren(
    ...across.flatMap((at) => [
      shape("line", { class: "grid", x1: x(at), x2: x(at), y1: top, y2: bottom }),
      text(number(at, 7), { x: x(at), y: bottom + 16 }),
    ]),
    ...up.flatMap((at) => [
      shape("line", { class: "grid", x1: left, x2: right, y1: y(at), y2: y(at) }),
      text(label(at), { x: left - 8, y: y(at) + 4, "text-anchor": "end" }),
    ]),
    text(titles[0], { x: (left + right) / 2, y: height - 5 }),
    text(titles[1], { transform: `translate(11 ${(top + bottom) / 2}) rotate(-90)` }),
  );
  return (points) => points.map(([u, v]) => `${x(u).toFixed(1)},${y(v).toFixed(1)}`).join(" ");
}

export function drawDistributions(svg, terms, before, titles) {
  const every = [...terms, ...before];
  if (!every.length) return svg.replaceChildren();
  const [low, high] = [Math.min(0, ...every.map((t) => t.minimum)), Math.max(...every.map((t) => t.band?.[1].at(-1) ?? t.maximum))];
  const across = ticksAcross(svg, low, high - low > 1e-9 * Math.abs(low) ? high : low + Math.max(1, Math.abs(low)));
  const place = frame(svg, across, [0, 20, 40, 60, 80, 100], (share) => `${share}%`, titles);
  const points = ({ levels }) => [[across[0], 100], ...levels.map((level, k) => [level, 100 - (100 * k) / (levels.length - 1)])];
  for (const term of before) {
    svg.append(shape("polyline", { class: "curve before", colour: term.colour, points: place(points(term)) }));
  }
  for (const term of terms) {
    const [lowest, highest] = (term.band ?? []).map((levels) => points({ levels }));
    const area = term.band ? [...lowest, ...highest.reverse()] : [...points(term), [across[0], 0]];
    svg.append(
      shape("polygon", { class: term.band ? "band" : "area", colour: term.colour, points: place(area) }),
      shape("polyline", { class: "curve now", colour: term.colour, points: place(points(term)) }, shape("title", {}, term.name)),
    );
  }
}

// Each point has `at`, a `title`, and what to do when it is chosen.
export function drawTradeOff(svg, points, titles) {
  const span = (axis) => {
    const values = points.map((point) => point.at[axis]);
    const margin = 0.03 * (Math.max(...values) - Math.min(...values)) || 0.5;
    return [Math.max(Math.min(...values) - margin, Math.min(0, ...values)), Math.max(...values) + margin];
  };
  const place = frame(svg, ticksAcross(svg, ...span(0)), ticks(...span(1), 5), (at) => number(at, 6), titles);
  svg.append(shape("polyline", { class: "curve", colour: 2, points: place(points.map((point) => point.at)) }));
  for (const { at, title, choose } of points) {
    const [cx, cy] = place([at]).split(",");
    const dot = shape("circle", { cx, cy, r: 7, colour: 2, tabindex: 0, role: "button", "aria-label": title }, shape("title", {}, title));
    dot.onclick = choose;
    dot.onkeydown = (event) => ["Enter", " "].includes(event.key) && (event.preventDefault(), choose());
    svg.append(dot);
  }
}

export const MEASURES = { primal_residual: "primal residual", dual_residual: "dual residual", gap: "gap" };

export function drawConvergence(svg, history) {
  const series = Object.keys(MEASURES).map((name) =>
    history.filter((at) => at[name] > 0).map((at) => [at.iteration, Math.max(Math.log10(at[name]), -12)]));
  const heights = series.flat().map(([, height]) => height);
  const [low, high] = [Math.floor(Math.min(-4, ...heights)), Math.ceil(Math.max(0, ...heights))];
  const step = Math.ceil((high - low) / 5);
  const up = Array.from({ length: Math.ceil((high - low) / step) + 1 }, (_, k) => low + k * step);
  const place = frame(svg, ticksAcross(svg, 0, Math.max(10, history.at(-1).iteration)), up, (power) => `1e${power}`, ["Iteration", ""]);
  series.forEach((points, k) => {
    if (!points.length) return;
    const [cx, cy] = place(points.slice(-1)).split(",");
    svg.append(shape("polyline", { class: "curve", colour: k + 3, points: place(points) }), shape("circle", { cx, cy, r: 3.5, colour: k + 3 }));
  });
}
