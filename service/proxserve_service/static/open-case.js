// The form that sends a case's files.
import { upload } from "./api.js";
import { byId, say } from "./dom.js";

export function connectOpenCase(onOpened) {
  const form = byId("open-case");
  form.onsubmit = async (event) => {
    event.preventDefault();
    const folder = [...byId("case-folder").files].filter((file) => /\.mat$/i.test(file.name));
    const files = [...byId("case-files").files, ...folder];
    if (!files.length) return say("open-note", "Choose a file, or a folder with .mat files.");
    const body = new FormData();
    for (const file of files) body.append("files", file, file.name);
    for (const file of byId("case-structures").files) body.append("structures", file);
    const name = folder[0]?.webkitRelativePath.split("/")[0] || (files.length > 1 ? "CORT case" : files[0].name.replace(/\.[^.]*$/, ""));
    say("open-note", "Sending and reading…");
    try {
      const info = await upload(`cases?${new URLSearchParams({ name: name.slice(0, 120) })}`, body);
      say("open-note", null);
      form.reset();
      form.closest("details").open = false;
      onOpened(info);
    } catch (error) {
      say("open-note", error.message);
    }
  };
}
