// The lists of jobs, workers and matrices, the API key, and which job is on show.
import { get, hasKey, useKey } from "./api.js";
import { badge, byId, element, number } from "./dom.js";
import { Session } from "./session.js";

const REFRESH_MS = 1500;
let session = null;

const bytes = (count) => (count < 1e9 ? `${number(count / 1e6, 3)} MB` : `${number(count / 1e9, 3)} GB`);
const item = (title, detail) => element("li", {}, title, element("small", {}, detail));
const chosenJob = () => new URLSearchParams(location.hash.slice(1)).get("job");

function report(error) {
  byId("error").hidden = !error;
  byId("error").textContent = error?.message ?? "";
}

function show(id) {
  session?.close();
  report(null);
  session = new Session(id, (job) => {
    if (job.result) history.replaceState(null, "", `#job=${job.id}`);
    report(null);
    refresh();
  }, report);
}

function jobItem(job) {
  const when = `${new Date(job.created * 1000).toLocaleTimeString()} · ${job.parent ? "re-solve" : `${job.form} form`}`;
  const button = element("button", { "data-job": job.id, "aria-current": job.id === session?.id },
    element("span", {}, element("code", {}, job.id.slice(0, 8)), element("small", {}, when)),
    element("span", { class: badge(job).style }, badge(job).text));
  button.onclick = () => (location.hash = `job=${job.id}`);
  return element("li", {}, button);
}

// Leaves an unchanged list alone, and keeps the keyboard's place in a changed one.
function fill(id, items, nothing) {
  const [list, focused] = [byId(id), document.activeElement?.dataset.job];
  const fresh = element("ul", { id }, ...(items.length ? items : [item("", nothing)]));
  if (fresh.isEqualNode(list)) return;
  list.replaceChildren(...fresh.children);
  [...list.querySelectorAll("button")].find((button) => button.dataset.job === focused)?.focus();
}

function setHealth(text, tone) {
  Object.assign(byId("health"), { textContent: text, className: `badge ${tone}` });
}

async function refresh() {
  try {
    const [{ jobs }, { workers }, { matrices }] = await Promise.all(["jobs?limit=50", "workers", "matrices?limit=20"].map(get));
    const cached = new Set(workers.flatMap((worker) => worker.matrices));
    byId("sign-in").hidden = true;
    byId("layout").hidden = false;
    const first = chosenJob() ?? jobs[0]?.id;
    if (!session && first) show(first);
    byId("empty").hidden = Boolean(session);
    setHealth(workers.length ? "ready" : "waiting for a worker", workers.length ? "good" : "");
    fill("jobs", jobs.map(jobItem), "None yet");
    fill("workers", workers.map((w) =>
      item(`${w.device} · ${w.busy ? "solving" : "idle"}`, `${bytes(w.cache_bytes)} of ${bytes(w.cache_limit)} cached`)), "None is ready");
    fill("matrices", matrices.map((m) => item(m.shape.map((size) => number(size, 9)).join(" × "),
      `${m.hash.slice(0, 8)} · ${m.sparse ? "sparse" : "dense"} · ${cached.has(m.hash) ? "cached" : "stored"}`)), "None yet");
  } catch (error) {
    setHealth(error.status === 401 ? "locked" : error.status ? error.message : "out of reach", "bad");
    if (error.status !== 401) return;
    byId("key-error").textContent = hasKey() ? "That key was not accepted." : "";
    byId("layout").hidden = true;
    byId("sign-in").hidden = false;
    byId("key").focus();
  }
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  useKey(byId("key").value);
  byId("key").value = "";
  refresh();
});
addEventListener("hashchange", () => chosenJob() && !byId("layout").hidden && show(chosenJob()));
setInterval(() => !document.hidden && byId("sign-in").hidden && refresh(), REFRESH_MS);
refresh();
