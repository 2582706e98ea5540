// A case on show: its plan, the answer to it, and the plans to go back to or to compare with.
import { download, get, hasPoint, jobPath, post } from "./api.js";
import { drawDistributions } from "./charts.js";
import { byId, element, number, say } from "./dom.js";
import { watch } from "./job-card.js";
import { latestOnly } from "./latest.js";
import { PlanEditor } from "./plan-editor.js";
import { showGoals, showStructures } from "./plan-tables.js";
import { SliceView } from "./slice.js";
import { TradeOff } from "./trade-off.js";

const MOST_UNDOS = 200;

export class Planner {
  // `shown` is the job on show with its report, `dosed` the latest such that has a dose, and `pinned` one to compare with.
  constructor(info, onJob, onError) {
    const closing = new AbortController();
    const names = info.structures.map(({ name }) => name);
    Object.assign(this, { info, onJob, closing, case: info.id, undos: [], hidden: new Set(), watching: new AbortController() });
    this.onError = (error) => closing.signal.aborted || error.name === "AbortError" || onError(error);
    this.colourOf = (name) => (name === null ? names.length : names.indexOf(name));
    this.solveSoon = latestOnly(() => this.solve(), this.onError);
    this.editor = new PlanEditor(info, this.colourOf, () => this.edited(), () => (this.editing = false));
    this.slice = info.grid && new SliceView(this.colourOf, this.hidden, closing.signal, this.onError);
    this.tradeOff = new TradeOff(closing.signal, (id) => this.open(id), this.onError);
    this.describeCase();
    this.connectControls();
    this.draw();
  }

  close() {
    this.closing.abort();
    this.watching.abort();
    byId("planner").hidden = true;
  }

  describeCase() {
    const { info } = this;
    const sizes = { voxels: info.voxels, beamlets: info.beamlets, scenarios: info.scenarios, fractions: info.fractions };
    byId("case-name").textContent = info.name;
    byId("case-sizes").textContent = Object.entries(sizes).filter(([, n]) => n !== 1).map(([what, n]) => `${number(n, 9)} ${what}`).join(" · ");
    const remarks = [...info.lacking.map((what) => `Proxserve lacks ${what}, so the plan below is without it`), ...info.notes];
    byId("case-notes").replaceChildren(...remarks.map((text) => element("li", {}, text)));
    for (const id of ["goals-card", "dose-card", "slice-card", "trade-card", "plan-error", "measure-error"]) byId(id).hidden = true;
    byId("measures").value = this.measures = "D95%, D5%";
    Object.assign(byId("plan-status"), { textContent: "no plan yet", className: "badge" });
    byId("planner").hidden = false;
  }

  connectControls() {
    byId("solve").onclick = () => this.solveSoon();
    byId("undo").onclick = () => this.undo();
    byId("pin").onclick = () => {
      this.pinned = this.pinned ? null : { ...this.dosed, label: byId("job-name").value || this.dosed.job.id.slice(0, 8) };
      this.draw();
    };
    byId("measure-form").onsubmit = (event) => (event.preventDefault(), this.measure(byId("measures").value));
    for (const button of byId("exports").querySelectorAll("button")) {
      button.onclick = () => download(jobPath(this.dosed.job.id, `/export/${button.value}`), button.value).catch(this.onError);
    }
  }

  reportOf(job, measures = this.measures) {
    const query = new URLSearchParams(measures.split(/[,;]/).filter((text) => text.trim()).map((text) => ["measure", text.trim()]));
    return get(jobPath(job.id, `/report?${query}`));
  }

  async measure(measures) {
    try {
      for (const plan of new Set([this.dosed, this.pinned].filter(Boolean))) plan.report = await this.reportOf(plan.job, measures);
      this.measures = measures;
      say("measure-error", null);
      this.draw();
    } catch (error) {
      say("measure-error", error.message);
    }
  }

  remember() {
    if (this.shown && this.undos.at(-1) !== this.shown) this.undos = [...this.undos, this.shown].slice(-MOST_UNDOS);
    byId("undo").disabled = !this.undos.length;
  }

  // A whole drag is one step to undo.
  edited() {
    if (!this.editing) this.remember();
    this.editing = true;
    this.solveSoon();
  }

  undo() {
    if (this.undos.length) this.replaceWith(this.undos.pop().job.id);
  }

  open(id) {
    this.remember();
    this.replaceWith(id);
  }

  // Gives up the re-solve that is under way, and puts this job's plan in the form.
  replaceWith(id) {
    this.watching.abort();
    this.watching = new AbortController();
    this.solveSoon.waiting = false;
    this.refuse(null);
    this.show(id, this.watching.signal, true).catch(this.onError);
  }

  refuse(message) {
    say("plan-error", message);
    this.editor.mark(message);
  }

  async solve() {
    const { signal } = this.watching;
    const plan = this.editor.text;
    let job;
    try {
      job = await (this.dosed ? post(jobPath(this.dosed.job.id, "/resolve"), { plan }) : post("problems", { case: this.case, plan }));
    } catch (error) {
      if (error.status !== 422) throw error;
      return signal.aborted || this.refuse(error.message);
    }
    if (!signal.aborted) this.refuse(null);
    await this.show(job.id, signal, false).finally(() => signal.aborted && post(jobPath(job.id, "/cancel")));
  }

  async show(id, signal, anew) {
    signal.throwIfAborted();
    this.id = id;
    const job = await watch(id, signal, this.onError);
    if (job.result) {
      const report = await this.reportOf(job);
      signal.throwIfAborted();
      this.shown = { job, report };
      if (!this.solveSoon.waiting) this.editor.show(report.lines, report.scenarios, anew);
      if (hasPoint(job)) {
        this.dosed = this.shown;
        this.slice?.show(id);
        this.tradeOff.show(id, report);
      }
      this.draw();
    }
    this.onJob(job);
  }

  draw() {
    const { shown, dosed, pinned, colourOf } = this;
    byId("undo").disabled = !this.undos.length;
    byId("pin").disabled = !dosed;
    byId("pin").textContent = pinned ? "Unpin" : "Pin";
    byId("solve").hidden = Boolean(shown);
    if (!shown) return;
    const other = (pinned ?? this.undos.findLast(({ job }) => hasPoint(job)))?.report;
    byId("goals-card").hidden = false;
    showGoals(shown.report, other, colourOf);
    byId("planner").classList.toggle("stale", dosed !== shown);
    if (!dosed) return;
    byId("dose-card").hidden = false;
    byId("compared").textContent = pinned ? `pinned: ${pinned.label}` : "before";
    showStructures(dosed.report, other, colourOf, this.hidden, () => (this.draw(), this.slice?.draw()));
    const curves = (report) => (report?.structures ?? []).filter(({ name }) => !this.hidden.has(name)).map((it) => ({ ...it, colour: colourOf(it.name) }));
    drawDistributions(byId("dvh"), curves(dosed.report), curves(other), ["Dose (Gy)", "Volume"]);
  }
}
