// A job that is no case's plan, and the re-solves that its sliders make.
import { get, hasPoint, jobPath, post } from "./api.js";
import { drawDistributions } from "./charts.js";
import { byId, comparedCell, element, number } from "./dom.js";
import { watch } from "./job-card.js";
import { latestOnly } from "./latest.js";
import { Weights } from "./weights.js";

export class Session {
  constructor(id, onJob, onError) {
    const closing = new AbortController();
    Object.assign(this, { onJob, closing, onError: (error) => closing.signal.aborted || onError(error) });
    this.resolveSoon = latestOnly(() => this.resolve(), this.onError);
    this.show(id).catch(this.onError);
  }

  close() {
    this.closing.abort();
    byId("tuning").hidden = true;
  }

  async resolve() {
    this.closing.signal.throwIfAborted();
    await this.show((await post(jobPath(this.base.id, "/resolve"), this.weights.changesFrom(this.base.summary))).id);
  }

  async show(id) {
    this.id = id;
    const job = await watch(id, this.closing.signal, this.onError);
    const summary = hasPoint(job) && (await get(jobPath(id, "/summary")));
    this.closing.signal.throwIfAborted();
    if (summary?.terms?.length) this.showSummary(job, summary);
    this.onJob(job);
  }

  showSummary(job, summary) {
    summary.terms.forEach((term, k) => (term.colour = k));
    const side = summary.terms[0].side; // y and x have different units, so only one is drawn
    const drawn = (from) => from?.terms.filter((term) => term.side === side) ?? [];
    const terms = drawn(summary);
    const before = drawn(this.base?.summary);
    const plan = terms.some((term) => term.is_structure) || looksLikeDose(terms);
    this.base = { id: job.id, summary };
    this.weights ??= new Weights(byId("sliders"), summary.terms, plan, this.resolveSoon);
    const variable = side === "f" ? "y" : "x";
    byId("chart-title").textContent = plan ? "Dose-volume histogram" : `Distribution of ${variable}`;
    byId("term-kind").textContent = plan ? "Structure" : "Term";
    byId("count-kind").textContent = plan ? "Voxels" : "Count";
    byId("low-kind").textContent = plan ? "D95" : "5th percentile";
    byId("tuning").hidden = false;
    drawDistributions(byId("histogram"), terms, before, plan ? ["Dose", "Volume"] : [variable, "Share at or above"]);
    byId("statistics").tBodies[0].replaceChildren(...terms.map((term, k) => statisticsRow(term, before[k])));
  }
}

// A plan that was sent as bare terms: a prescription among several terms of f, with nothing negative.
function looksLikeDose(terms) {
  const prescribes = (t) => ["abs", "square"].includes(t.h) && t.parameters.b > 0 && !t.varying.includes("b");
  return terms.length > 1 && terms.some(prescribes) && terms.every((t) => t.side === "f" && t.minimum >= -1e-3 * Math.abs(t.maximum));
}

function statisticsRow(term, before) {
  const cell = (key) => comparedCell(number(term[key]), term[key] - before?.[key], 5e-4 * Math.abs(term.maximum));
  const name = element("td", { class: "term", colour: term.colour }, term.name);
  return element("tr", {}, name, element("td", {}, number(term.count, 9)), ...["mean", "d95", "maximum"].map(cell));
}
