// One file: its player, its facts, and how its reads are smoothed.

import { api, obtain, request } from "./api.js";
import { bars, labelled, legend, line, plane } from "./charts.js";
import { deliberate } from "./clicks.js";
import { RESERVATIONS, cycleChart, onStatus, promised } from "./cluster.js";
import { badge, html, notice, show, sleep, svg } from "./dom.js";
import { clock, count, escaped, parent, rate, sentence, size } from "./format.js";
import { at } from "./gateways.js";
import { browse, heading } from "./library.js";
import { player, preferredWays } from "./player.js";

/** How many cycles are plotted at a time. */
const PLOTTED = 120;
const WAYS = { media: "File", hls: "HLS" };

function facts(entry) {
  const isTitle = entry.kind === "media";
  const rows = [
    isTitle && ["Length", [`${clock(entry.duration_s)} `, entry.recording && badge("live")]],
    ["Size", size(entry.size)],
    ["Type", entry.content_type],
    isTitle && ["Mean rate", rate(entry.mean_rate_bps)],
    isTitle && ["Peak rate", rate(entry.peak_rate_bps)],
    ["Striping", `${size(entry.block_size)} on ${count(entry.servers.length, "disk")}`],
    ["Copies", [`${entry.copies} `, badge(entry.health)]],
  ];
  const row = ([name, value]) => [html("dt", {}, name), html("dd", {}, value)];
  return html("section", { class: "card" }, html("dl", { class: "facts" }, rows.filter(Boolean).map(row)));
}

/** The displayed set against the read set, for the stretch that is playing. */
function smoothing({ cycle_s: cycle, displayed, read }, video) {
  const figure = html("div");
  const playhead = svg("path", { class: "line playhead" });
  const most = (values) => values.reduce((a, b) => Math.max(a, b), 1);
  let first, top;
  const draw = () => {
    const [shown, fetched] = [displayed, read].map((set) => set.slice(first, first + PLOTTED));
    const cycles = shown.length;
    const peak = most([...shown, ...fetched]);
    const step = Math.ceil(peak / 4);
    const levels = Array.from({ length: Math.ceil(peak / step) + 1 }, (_, level) => level * step);
    top = levels.at(-1);
    const label = `At most ${count(most(shown), "block")} are due in one cycle, and at most ${most(fetched)} are read`;
    const plot = plane({ cycles, top, levels, label }, bars("displayed", shown, top), line("read", fetched, top), playhead);
    show(figure, labelled(plot, levels.map(String), [0, 0.25, 0.5, 0.75, 1].map((share) => clock((first + share * cycles) * cycle))));
  };
  const follow = () => {
    const now = Math.min(video.currentTime / cycle, displayed.length);
    const page = Math.max(0, Math.min(Math.floor(now / PLOTTED) * PLOTTED, displayed.length - PLOTTED));
    if (page !== first) {
      first = page;
      draw();
    }
    playhead.setAttribute("d", `M${now - first} 0V${top}`);
  };
  video.addEventListener("timeupdate", follow);
  follow();
  return [
    html("div", { class: "bar" }, html("h2", {}, `Blocks in each cycle of ${cycle} s`), legend({ displayed: "Displayed", read: "Read from disk" })),
    figure,
  ];
}

/** The cycle tables of the resources that are nearest to full. */
function busiest(signal) {
  const charts = html("div", { class: "stack" });
  onStatus(({ status }) => {
    const peak = (resource) => Math.max(...promised(resource));
    const all = status?.cycle_tables.flatMap(({ node, resources }) => resources.map((resource) => ({ node, resource }))) ?? [];
    const kind = ({ resource }) => resource.name.split(" ")[0];
    all.sort((a, b) => peak(b.resource) - peak(a.resource));
    const fullest = all.filter((each, place) => all.findIndex((other) => kind(other) === kind(each)) === place).slice(0, 3);
    const name = (id) => status.nodes.find((node) => node.id === id)?.name;
    show(charts, fullest.map(({ node, resource }) => cycleChart(resource, `${resource.name} · ${name(node)}`)));
  }, signal);
  return html("section", { class: "card busiest" }, html("h2", {}, "Reserved in the coming cycles"), charts, legend(RESERVATIONS));
}

/** The clipboard is open only to HTTPS and loopback pages. Elsewhere the link is shown, selected. */
async function copy(url, expires, outcome) {
  try {
    await navigator.clipboard.writeText(url);
    show(outcome, expires ? `Copied. It works until ${new Date(expires * 1000).toLocaleString()}.` : "Copied. It opens in VLC, mpv or ffplay.");
  } catch {
    const field = html("input", { readonly: true, value: url, "aria-label": "Link" });
    show(outcome, field);
    field.select();
  }
}

async function erase(entry) {
  if (!(await obtain("write", "Deleting needs the cluster's token.")) || !confirm(`Delete ${entry.name} for good?`)) return;
  await request(`/media${escaped(entry.path)}`, { method: "DELETE" });
  location.replace(`#/browse${escaped(parent(entry.path))}`);
}

/** Shows the facts of a recording as they change, and resolves when it has ended. */
async function followFacts(entry, element, signal) {
  while (entry.recording) {
    await sleep(2, signal);
    // The player says what is wrong if the recording has gone.
    entry = await api(`stat${escaped(entry.path)}`, { signal }).catch((error) => ({ ...entry, recording: error.status !== 404 }));
    show(element, facts(entry));
  }
}

export async function watch(path, signal) {
  const [entry, links] = await Promise.all(["stat", "link"].map((call) => api(`${call}${escaped(path)}`, { signal })));
  if (entry.kind === "directory") return browse(path, signal);
  const [firstWay, secondWay] = entry.kind === "media" ? preferredWays(entry) : ["media"];
  let way = firstWay;
  const url = () => at(links[way]).href;
  const outcome = html("span", { class: "outcome quiet", role: "status" });
  const report = (error) => show(outcome, html("span", { class: "bad" }, sentence(error.message)));
  const actions = html("div", { class: "actions" }, outcome,
    html("button", { id: "copy", onclick: () => copy(url(), links.expires, outcome) }, "Copy link"),
    html("a", { class: "button", href: at(links.media), download: entry.name, onclick: ({ target }) => (target.href = at(links.media)) }, "Download"),
    html("button", { id: "delete", onclick: deliberate(() => erase(entry).catch(report)) }, "Delete"));
  const top = html("div", { class: "bar" }, heading(entry.path), actions);
  const columns = (wide, narrow) => html("div", { class: "columns" }, html("div", { class: "stack" }, wide), html("div", { class: "stack" }, narrow));

  if (entry.kind !== "media") {
    const advice = "It is kept byte for byte. To stream it at a constant rate, import it with “cadmus put --rate”.";
    return { title: entry.name, content: [top, columns(notice("This is a plain file", advice), facts(entry))] };
  }
  const { element, video, play } = player(entry, signal);
  const choice = ([value, name]) => html("label", {},
    html("input", { type: "radio", name: "way", value, checked: value === way, onchange: () => play((way = value), url()) }), name);
  outcome.after(html("div", { class: "choice", role: "radiogroup", "aria-label": "Play as" }, Object.entries(WAYS).map(choice)));
  const plot = html("section", { class: "card", id: "plot" }, entry.recording && "Its reads are plotted once the recording has ended.");
  const summary = html("div", {}, facts(entry));
  followFacts(entry, summary, signal)
    .then(() => api(`plot${escaped(path)}`, { signal }))
    .then((sets) => show(plot, smoothing(sets, video)), (error) => show(plot, sentence(error.message)));
  play(way, url(), secondWay && (() => actions.querySelector(`[value=${secondWay}]`).click()));
  return { title: entry.name, content: [top, columns([element, plot], [summary, busiest(signal)])] };
}
