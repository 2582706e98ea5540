// The card of the job on show: its status, its name, and its convergence as it runs.
import { follow, isLive, jobPath, patch, post } from "./api.js";
import { MEASURES, drawConvergence } from "./charts.js";
import { badge, byId, element, number, say } from "./dom.js";

// Keeps the card up to date until the job ends, and returns the job.
export async function watch(id, signal, onError) {
  const history = [];
  let job;
  byId("cancel").onclick = () => post(jobPath(id, "/cancel")).catch(onError);
  do {
    for await (job of follow(id, signal)) {
      signal.throwIfAborted();
      const point = job.result ? { ...job.result, iteration: job.result.iterations + job.result.newton_steps } : job.progress;
      if (point?.iteration) history.push(point);
      showJob(job, history);
    }
  } while (!job || isLive(job));
  byId("naming").onsubmit = (event) => {
    event.preventDefault();
    patch(jobPath(id), { name: byId("job-name").value.trim() || null }).catch(onError);
  };
  return job;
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
  if (byId("job-id").textContent !== job.id) byId("job-name").value = job.name ?? "";
  byId("job-id").textContent = job.id;
  for (const id of ["job-status", "plan-status"]) Object.assign(byId(id), { textContent: badge(job).text, className: badge(job).style });
  byId("cancel").disabled = !isLive(job);
  byId("save-name").disabled = isLive(job);
  byId("facts").replaceChildren(...Object.entries(facts).map(([name, value]) =>
    element("div", {}, element("dt", {}, name), element("dd", {}, value))));
  if (!isLive(job)) say("advice", job.error ?? result?.message);
  if (isLive(job) || history.length > 1) byId("convergence").hidden = false;
  if (!history.length) return;
  byId("convergence-key").replaceChildren(...Object.values(MEASURES).flatMap((name, k) => [element("i", { colour: k + 3 }), name]));
  drawConvergence(byId("residuals"), history);
}
