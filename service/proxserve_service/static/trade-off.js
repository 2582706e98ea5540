// The trade-off between two lines of a plan: a sweep of the first one's weight.
import { get, hasPoint, isLive, jobPath, post } from "./api.js";
import { drawTradeOff } from "./charts.js";
import { byId, element, fixed, say } from "./dom.js";
import { planText } from "./plan-editor.js";

const FACTORS = [0.03, 0.1, 0.3, 1, 3, 10, 30];

function offer(select, lines, isFit, usual) {
  const chosen = select.selectedOptions[0]?.textContent;
  const options = lines.flatMap((line, k) => (isFit(line) ? [element("option", { value: k }, line.text)] : []));
  if (options.map((o) => o.outerHTML).join("") === select.innerHTML) return;
  select.replaceChildren(...options);
  const kept = options.findIndex((option) => option.textContent === chosen);
  select.selectedIndex = kept < 0 ? Math.min(usual, options.length - 1) : kept;
}

const title = (line) => `${line.text} (${line.unit || "intensity"})`;

export class TradeOff {
  constructor(signal, onChoose, onError) {
    Object.assign(this, { signal, onChoose });
    byId("curve").toggleAttribute("hidden", true);
    say("curve-note", null);
    byId("trade-form").onsubmit = async (event) => {
      event.preventDefault();
      if (this.busy) return;
      this.busy = true;
      await this.trace().catch(onError);
      this.busy = false;
    };
  }

  show(job, report) {
    Object.assign(this, { job, report });
    offer(byId("varied"), report.lines, (line) => line.weight > 0, 1);
    offer(byId("against"), report.lines, (line) => line.value !== null, 0);
    byId("trade-card").hidden = !byId("varied").length || byId("against").length < 2;
  }

  async trace() {
    const { lines, scenarios } = this.report;
    const varied = Number(byId("varied").value);
    const against = Number(byId("against").value);
    if (varied === against) return say("curve-note", "Choose two different lines.");
    const weights = FACTORS.map((factor) => Number((factor * lines[varied].weight).toPrecision(3)));
    const steps = weights.map((weight) => ({ plan: planText(lines.with(varied, { ...lines[varied], weight }), scenarios) }));
    const { jobs } = await post(jobPath(this.job, "/sweep"), { steps });
    const cancel = () => jobs.forEach(({ id }) => post(jobPath(id, "/cancel")).catch(() => {}));
    this.signal.addEventListener("abort", cancel);
    const points = [];
    for (let [k, job] of jobs.entries()) {
      say("curve-note", `Solving plan ${k + 1} of ${jobs.length}`);
      while (isLive(job)) job = await get(jobPath(job.id, "?wait=30"));
      if (!hasPoint(job)) continue;
      const found = (await get(jobPath(job.id, "/report"))).lines;
      this.signal.throwIfAborted();
      const at = [found[varied].value, found[against].value];
      points.push({ at, title: `weight ${weights[k]}: ${at.map(fixed).join(" against ")}`, choose: () => this.onChoose(job.id) });
      byId("curve").toggleAttribute("hidden", false);
      drawTradeOff(byId("curve"), points, [title(lines[varied]), title(lines[against])]);
    }
    this.signal.removeEventListener("abort", cancel);
    say("curve-note", "Choose a point to open its plan. A squared miss is shown as its root mean square.");
  }
}
