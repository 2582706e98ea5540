// Requests to the service. The key lives in this tab only, and travels only in a header.

export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export const hasKey = () => sessionStorage.getItem("key") !== null;
export const useKey = (key) => sessionStorage.setItem("key", key.replace(/[^!-~]/g, ""));
export const isLive = (job) => job.status === "queued" || job.status === "running";
export const hasPoint = (job) => ["solved", "feasible", "max_iter", "time_limit"].includes(job.result?.status);
export const jobPath = (id, rest = "") => `jobs/${encodeURIComponent(id)}${rest}`;

async function send(path, options = {}) {
  const headers = options.body instanceof FormData ? {} : { "Content-Type": "application/json" };
  if (hasKey()) headers.Authorization = `Bearer ${sessionStorage.getItem("key")}`;
  const response = await fetch(path, { ...options, headers });
  if (response.ok) return response;
  throw new Refusal(response.status, (await response.json().catch(() => ({}))).detail ?? response.statusText);
}

export const get = async (path) => (await send(path)).json();
export const post = async (path, body = {}) => (await send(path, { method: "POST", body: JSON.stringify(body) })).json();
export const patch = async (path, body) => (await send(path, { method: "PATCH", body: JSON.stringify(body) })).json();
export const upload = async (path, form) => (await send(path, { method: "POST", body: form })).json();

// A plain link could not send the key.
export async function download(path, name) {
  const href = URL.createObjectURL(await (await send(path)).blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

// The job each time that it changes. EventSource cannot send a key, so the stream is read by hand.
export async function* follow(id, signal) {
  const reader = (await send(jobPath(id, "/events"), { signal })).body.pipeThrough(new TextDecoderStream()).getReader();
  let pending = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = (pending + chunk.value).split("\n");
    pending = lines.pop();
    for (const line of lines) if (line.startsWith("data:")) yield JSON.parse(line.slice(5));
  }
}
