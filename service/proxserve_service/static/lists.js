// The lists beside the work: cases with their plans, other jobs, workers and matrices.
import { get } from "./api.js";
import { badge, byId, element, number } from "./dom.js";

const UNNAMED_PLANS = 3; // of each case; a drag makes dozens

const bytes = (count) => (count < 1e9 ? `${number(count / 1e6, 3)} MB` : `${number(count / 1e9, 3)} GB`);
const item = (title, detail) => element("li", {}, title, element("small", {}, detail));

function link(kind, id, isCurrent, ...content) {
  const button = element("button", { [`data-${kind}`]: id, "aria-current": isCurrent }, ...content);
  button.onclick = () => (location.hash = `${kind}=${id}`);
  return button;
}

function jobItem(job, current) {
  const when = `${new Date(job.created * 1000).toLocaleTimeString()} · ${job.parent ? "re-solve" : job.case ? "plan" : `${job.form} form`}`;
  const name = job.name ? element("b", {}, job.name) : element("code", {}, job.id.slice(0, 8));
  return element("li", {}, link("job", job.id, job.id === current, element("span", {}, name, element("small", {}, when)),
    element("span", { class: badge(job).style }, badge(job).text)));
}

function caseItem(info, jobs, view) {
  const own = jobs.filter((job) => job.case === info.id);
  const listed = [...own.filter((job) => job.name), ...own.filter((job) => !job.name).slice(0, UNNAMED_PLANS)];
  return element("li", {}, link("case", info.id, info.id === view?.case, element("b", {}, info.name)),
    element("ul", {}, ...listed.map((job) => jobItem(job, view?.id))));
}

// Leaves an unchanged list alone, and keeps the keyboard's place in a changed one.
function fill(id, items, nothing) {
  const list = byId(id);
  const keyOf = (node) => node?.dataset.job ?? node?.dataset.case;
  const focused = keyOf(document.activeElement);
  const fresh = element("ul", { id }, ...(items.length ? items : [item("", nothing)]));
  if (fresh.isEqualNode(list)) return;
  list.replaceChildren(...fresh.children);
  [...list.querySelectorAll("button")].find((button) => keyOf(button) === focused)?.focus();
}

export async function fetchLists() {
  const paths = ["jobs?limit=50", "jobs?named=true&limit=200", "cases?limit=50", "workers", "matrices?limit=20"];
  const [latest, named, { cases }, { workers }, { matrices }] = await Promise.all(paths.map(get));
  const jobs = [...new Map([...latest.jobs, ...named.jobs].map((job) => [job.id, job])).values()];
  return { jobs, cases, workers, matrices };
}

export function showLists({ jobs, cases, workers, matrices }, view) {
  const cached = new Set(workers.flatMap((worker) => worker.matrices));
  fill("cases", cases.map((info) => caseItem(info, jobs, view)), "None yet");
  fill("jobs", jobs.filter((job) => !job.case).map((job) => jobItem(job, view?.id)), "None yet");
  fill("workers", workers.map((w) =>
    item(`${w.device} · ${w.busy ? "solving" : "idle"}`, `${bytes(w.cache_bytes)} of ${bytes(w.cache_limit)} cached`)), "None is ready");
  fill("matrices", matrices.map((m) => item(m.shape.map((size) => number(size, 9)).join(" × "),
    `${m.hash.slice(0, 8)} · ${m.sparse ? "sparse" : "dense"} · ${cached.has(m.hash) ? "cached" : "stored"}`)), "None yet");
}
