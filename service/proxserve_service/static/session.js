// The job on show, and the re-solves that its sliders make.
import { follow, get, isLive, jobPath, post } from "./api.js";
import { MEASURES, drawConvergence, drawDistributions } from "./charts.js";
import { badge, byId, element, number } from "./dom.js";
import { Weights } from "./weights.js";

const SETTLE_MS = 60; // a slider must rest this long before a running re-solve is given up for it
const hasPoint = (job) => ["solved", "feasible", "max_iter", "time_limit"].includes(job.result?.status);

export class Session {
  constructor(id, onJob, onError) {
    Object.assign(this, { id, onJob, onError, closing: new AbortController() });
    byId("tuning").hidden = byId("convergence").hidden = true;
    byId("cancel").onclick = () => post(jobPath(this.id, "/cancel")).catch(onError);
    this.attempt(() => this.watch(id));
  }

  close() {
    this.closing.abort();
    clearTimeout(this.timer);
  }

  async attempt(work) {
    try {
      await work();
    } catch (error) {
      if (!this.closing.signal.aborted) this.onError(error);
    }
  }

  async watch(id) {
    const history = [];
    let job;
    this.closing.signal.throwIfAborted();
    this.id = id;
    do {
      for await (job of follow(id, this.closing.signal)) {
        const point = job.result ? { ...job.result, iteration: job.result.iterations + job.result.newton_steps } : job.progress;
        if (point?.iteration) history.push(point);
        if (job.status !== "cancelled" || !this.moved) showJob(job, history);
      }
    } while (!job || isLive(job));
    if (hasPoint(job)) this.showSummary(job, await get(jobPath(id, "/summary")));
    if (!this.closing.signal.aborted) this.onJob(job);
  }

  showSummary(job, summary) {
    if (this.closing.signal.aborted || !summary.terms.length) return;
    summary.terms.forEach((term, k) => (term.colour = k));
    const side = summary.terms[0].side; // y and x have different units, so only one is drawn
    const drawn = (from) => from?.terms.filter((term) => term.side === side) ?? [];
    const [terms, before] = [drawn(summary), drawn(this.base?.summary)];
    const plan = side === "f" && terms.some((t) => ["abs", "square"].includes(t.h) && t.parameters.b > 0 && !t.varying.includes("b"))
      && terms.length > 1 && terms.every((t) => t.minimum >= -1e-3 * Math.abs(t.maximum));
    this.base = { id: job.id, summary };
    this.weights ??= new Weights(byId("sliders"), summary.terms, plan, () => this.slid());
    const variable = side === "f" ? "y" : "x";
    byId("chart-title").textContent = plan ? "Dose-volume histogram" : `Distribution of ${variable}`;
    byId("term-kind").textContent = plan ? "Structure" : "Term";
    byId("count-kind").textContent = plan ? "Voxels" : "Count";
    byId("low-kind").textContent = plan ? "D95" : "5th percentile";
    byId("tuning").hidden = false;
    drawDistributions(byId("histogram"), terms, before, plan ? ["Dose", "Volume"] : [variable, "Share at or above"]);
    byId("statistics").tBodies[0].replaceChildren(...terms.map((term, k) => statisticsRow(term, before[k])));
  }

  // One request is in flight at most. A newer position cancels it, and those in between are never sent.
  slid() {
    this.moved = true;
    clearTimeout(this.timer);
    if (!this.busy) return this.attempt(() => this.resolve());
    const superseded = () => this.moved && this.busy && this.running && post(jobPath(this.running, "/cancel"));
    this.timer = setTimeout(() => this.attempt(superseded), SETTLE_MS);
  }

  async resolve() {
    this.busy = true;
    try {
      while (this.moved) {
        this.moved = false;
        this.running = (await post(jobPath(this.base.id, "/resolve"), this.weights.changesFrom(this.base.summary))).id;
        await this.watch(this.running);
        this.running = null;
      }
    } finally {
      this.busy = false;
    }
  }
}

function statisticsRow(term, before) {
  const cell = (key) => {
    const change = before ? term[key] - before[key] : 0;
    const shown = Math.abs(change) > 5e-4 * Math.abs(term.maximum) ? `${change > 0 ? "+" : "−"}${number(Math.abs(change), 2)}` : "";
    return element("td", {}, element("small", {}, shown), element("span", {}, number(term[key])));
  };
  const name = element("td", { class: "term", colour: term.colour }, term.name);
  return element("tr", {}, name, element("td", {}, number(term.count, 9)), ...["mean", "d95", "maximum"].map(cell));
}

function showJob(job, history) {
  const { result, progress } = job;
  const seconds = result && result.timings.setup + result.timings.solve;
  const facts = {
    Objective: number((result ?? progress)?.objective, 7),
    Iterations: number(history.at(-1)?.iteration ?? 0, 9),
    Gap: (result ?? progress)?.gap?.toExponential(1) ?? "–",
    Time: !result ? "–" : seconds < 1 ? `${number(1e3 * seconds, 3)} ms` : `${number(seconds, 3)} s`,
    Factorization: result?.factorization ?? "–",
    Start: !result ? "–" : result.warm_started ? "warm" : "cold",
  };
  byId("job").hidden = false;
  byId("job-id").textContent = job.id;
  Object.assign(byId("job-status"), { textContent: badge(job).text, className: badge(job).style });
  byId("cancel").hidden = !isLive(job);
  byId("facts").replaceChildren(...Object.entries(facts).map(([name, value]) =>
    element("div", {}, element("dt", {}, name), element("dd", {}, value))));
  byId("advice").hidden = !(byId("advice").textContent = job.error ?? result?.message ?? "");
  if (isLive(job) || history.length > 1) byId("convergence").hidden = false;
  if (!history.length) return;
  byId("convergence-key").replaceChildren(...Object.values(MEASURES).flatMap((name, k) => [element("i", { colour: k + 3 }), name]));
  drawConvergence(byId("residuals"), history);
}
