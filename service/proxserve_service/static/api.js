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
export const jobPath = (id, rest = "") => `jobs/${encodeURIComponent(id)}${rest}`;

async function send(path, options = {}) {
  const headers = { "Content-Type": "application/json" };
  if (hasKey()) headers.Authorization = `Bearer ${sessionStorage.getItem("key")}`;
  const response = await fetch(path, { ...options, headers });
  if (response.ok) return response;
  throw new Refusal(response.status, (await response.json().catch(() => ({}))).detail ?? response.statusText);
}

export const get = async (path) => (await send(path)).json();
export const post = async (path, body = {}) => (await send(path, { method: "POST", body: JSON.stringify(body) })).json();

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
