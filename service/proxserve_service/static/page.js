// The API key, and which case or job is on show.
import { get, hasKey, jobPath, useKey } from "./api.js";
import { byId, say } from "./dom.js";
import { latestOnly } from "./latest.js";
import { fetchLists, showLists } from "./lists.js";
import { connectOpenCase } from "./open-case.js";
import { Planner } from "./planner.js";
import { Session } from "./session.js";

const REFRESH_MS = 1500;
let view = null;
let started = false;

const report = (error) => say("error", error?.message);

function jobEnded(job) {
  if (job.result) history.replaceState(null, "", `#job=${job.id}`);
  report(null);
  refresh();
}

function closeView() {
  view?.close();
  byId("job").hidden = byId("convergence").hidden = byId("empty").hidden = true;
  report(null);
}

// A case on show stays so when one of its jobs is chosen, and so keeps its pin and its steps to undo.
const navigate = latestOnly(async () => {
  const wanted = new URLSearchParams(location.hash.slice(1));
  if (!wanted.has("job") && !wanted.has("case")) return;
  const job = wanted.has("job") ? await get(jobPath(wanted.get("job"))) : null;
  const id = job ? job.case : wanted.get("case");
  if (!job || !id || view?.case !== id) {
    const info = id && (await get(`cases/${encodeURIComponent(id)}`));
    closeView();
    view = info ? new Planner(info, jobEnded, report) : new Session(job.id, jobEnded, report);
  }
  if (job?.case) view.open(job.id);
  refresh();
}, report);

function setHealth(text, tone) {
  Object.assign(byId("health"), { textContent: text, className: `badge ${tone}` });
}

function lockedOrLost(error) {
  setHealth(error.status === 401 ? "locked" : error.status ? error.message : "out of reach", "bad");
  if (error.status !== 401) return;
  byId("key-error").textContent = hasKey() ? "That key was not accepted." : "";
  byId("layout").hidden = true;
  byId("sign-in").hidden = false;
  byId("key").focus();
}

const refresh = latestOnly(async () => {
  const lists = await fetchLists();
  byId("sign-in").hidden = true;
  byId("layout").hidden = false;
  if (!location.hash && lists.jobs.length) history.replaceState(null, "", `#job=${lists.jobs[0].id}`);
  byId("empty").hidden = Boolean(location.hash);
  if (!started && location.hash) {
    started = true;
    navigate();
  }
  setHealth(lists.workers.length ? "ready" : "waiting for a worker", lists.workers.length ? "good" : "");
  showLists(lists, view);
}, lockedOrLost);

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  useKey(byId("key").value);
  byId("key").value = "";
  refresh();
});
connectOpenCase((info) => (location.hash = `case=${info.id}`));
addEventListener("hashchange", () => !byId("layout").hidden && ((started = true), navigate()));
addEventListener("resize", () => view?.draw?.());
addEventListener("keydown", (event) => {
  const typing = event.target.matches?.("input:not([type=range], [type=checkbox])");
  if ((event.ctrlKey || event.metaKey) && event.key === "z" && !typing) view?.undo?.();
});
setInterval(() => !document.hidden && byId("sign-in").hidden && refresh(), REFRESH_MS);
refresh();
