// Folders and search results.

import { api } from "./api.js";
import { badge, html, icon, notice, show } from "./dom.js";
import { clock, escaped, names, parent, rate, sentence, size } from "./format.js";
import { upload } from "./uploads.js";

/** Links to each folder above `path`, and then its own name as the heading. */
export function heading(path) {
  const all = ["Library", ...names(path)];
  const link = (name, depth) => html("a", { href: `#/browse${escaped(all.slice(1, depth + 1).join("/"))}` }, name);
  const above = all.length > 1 && html("nav", { class: "crumbs", "aria-label": "Folders above" }, all.slice(0, -1).map(link));
  return html("div", { class: "heading" }, above, html("h1", {}, all.at(-1)));
}

function row(entry, withFolder) {
  const isFolder = entry.kind === "directory";
  const href = `#/${isFolder ? "browse" : "watch"}${escaped(entry.path)}`;
  const name = html("span", {}, entry.name, withFolder && html("small", {}, parent(entry.path)));
  return html("tr", {},
    html("td", {}, html("a", { href }, icon(entry.kind), name, entry.recording && badge("live"), entry.health !== "ok" && badge(entry.health))),
    html("td", {}, entry.duration_s != null && clock(entry.duration_s)),
    html("td", { class: "wide" }, entry.mean_rate_bps != null && rate(entry.mean_rate_bps)),
    html("td", {}, !isFolder && size(entry.size)),
    html("td", { class: "wide" }, new Date(entry.modified * 1000).toLocaleDateString(undefined, { dateStyle: "medium" })));
}

function table(entries, withFolder) {
  const column = (name) => html("th", { scope: "col", class: ["Rate", "Added"].includes(name) && "wide" }, name);
  return html("table", { class: "entries" },
    html("thead", {}, html("tr", {}, ["Name", "Length", "Rate", "Size", "Added"].map(column))),
    html("tbody", {}, entries.map((entry) => row(entry, withFolder))));
}

const empty = (title, hint) => html("div", { class: "empty" }, html("strong", {}, title), html("p", {}, hint));

export async function browse(path, signal) {
  const listing = html("section", { class: "card flush" });
  const load = async (before = []) => {
    const after = before.length ? `?after=${encodeURIComponent(before.at(-1).name)}` : "";
    const page = await api(`list${escaped(path)}${after}`, { signal });
    const entries = [...before, ...page.entries];
    const foldersFirst = [...entries].sort((a, b) => (b.kind === "directory") - (a.kind === "directory"));
    show(listing,
      entries.length ? table(foldersFirst, false) : empty("Nothing here yet", "Drop videos on this page, or use Upload."),
      page.more && html("button", { class: "more", onclick: () => reload(entries) }, "Show more"));
  };
  const reload = (before) => load(before).catch((error) => show(listing, notice("The folder cannot be listed", sentence(error.message))));
  await load();

  const picker = html("input", { type: "file", multiple: true, hidden: true });
  picker.addEventListener("change", () => {
    upload([...picker.files], path);
    picker.value = "";
  });
  const dragging = (isOver) => (event) => {
    event.preventDefault();
    listing.classList.toggle("target", isOver);
    if (event.type === "drop") upload([...event.dataTransfer.files], path);
  };
  addEventListener("dragover", dragging(true), { signal });
  addEventListener("dragleave", dragging(false), { signal });
  addEventListener("drop", dragging(false), { signal });
  addEventListener("uploaded", () => reload(), { signal });
  const button = html("button", { class: "primary", onclick: () => picker.click() }, "Upload");
  return { title: names(path).at(-1) ?? "Library", content: [html("div", { class: "bar" }, heading(path), button, picker), listing] };
}

export async function search(text, signal) {
  const { entries, more } = await api(`search?q=${encodeURIComponent(text)}`, { signal });
  const found = entries.length ? table(entries, true) : empty("Nothing found", "Search looks at the names of files, in any letter case.");
  return {
    title: `Search for ${text}`,
    content: [
      html("div", { class: "bar" }, html("h1", {}, `Names with “${text}”`)),
      html("section", { class: "card flush" }, found),
      more && html("p", { class: "quiet" }, "There are more. Type more of the name to find them."),
    ],
  };
}
