// The live state of the cluster.

import { api } from "./api.js";
import { bars, legend, meter, plane } from "./charts.js";
import { badge, html, notice, show, sleep } from "./dom.js";
import { count, percent, sentence, size } from "./format.js";

const updates = new EventTarget();
let latest;
let following = false;

/** Calls `listener` with each new `{ status }` or `{ error }` until `signal` aborts. */
export function onStatus(listener, signal) {
  if (latest) listener(latest);
  updates.addEventListener("status", () => listener(latest), { signal });
}

function pulse({ status }) {
  const down = status?.nodes.filter((node) => node.state !== "up").length;
  const words = status
    ? [count(status.streams, "stream"), down ? `${count(down, "node")} down` : status.headroom != null && `${percent(status.headroom)} headroom`]
    : ["Cluster out of reach"];
  const tone = !status || status.unavailable_objects ? "bad" : down || status.degraded_objects ? "warn" : "good";
  show(document.getElementById("pulse"), html("span", { class: `dot ${tone}` }), words.filter(Boolean).join(" · "));
}

export async function followCluster() {
  if (following) return;
  following = true;
  onStatus(pulse);
  for (;;) {
    if (!document.hidden) {
      latest = await api("status").then((status) => ({ status }), (error) => ({ error }));
      updates.dispatchEvent(new Event("status"));
    }
    await sleep(latest?.error ? 3 : 1);
  }
}

export const RESERVATIONS = { reserved: "Streams", fault: "Kept for a failure" };

/** The share of a resource that is spoken for in each coming cycle. */
export const promised = ({ reserved, fault_reserve }) => reserved.map((share, cycle) => share + (fault_reserve[cycle] ?? 0));

/** What one resource has promised in each coming cycle. The top of the chart is full. */
export function cycleChart(resource, title = resource.name) {
  const [reserved, total] = [resource.reserved, promised(resource)];
  const peak = percent(Math.max(0, ...total));
  const label = `${title}: at most ${peak} reserved in the next ${count(reserved.length, "cycle")}`;
  return html("figure", { class: "cycles" },
    html("figcaption", {}, html("span", {}, title), html("b", {}, peak)),
    plane({ cycles: reserved.length || 1, top: 1, levels: [0.5], label }, bars("fault", total, 1), bars("reserved", reserved, 1)));
}

function disk({ name, state, used, free }) {
  return html("li", {},
    html("span", {}, name, " ", state !== "ok" && badge(state)),
    meter(`${name} used`, used / (used + free || 1)),
    html("span", { class: "quiet" }, `${size(used)} of ${size(used + free)}`));
}

function node(status, { id, name, address, state, services, disks, streams, counters }) {
  const table = status.cycle_tables.find((table) => table.node === id);
  const facts = [address, services.join(", "), name === status.leader && "leads the catalog"];
  return html("section", { class: `card node ${state}` },
    html("div", { class: "bar" },
      html("h2", {}, name, " ", badge(state)),
      counters && html("span", { class: "quiet" }, `${count(streams, "stream")} · ${size(counters.sent)} sent · ${counters.refused} refused`)),
    html("p", { class: "quiet" }, facts.filter(Boolean).join(" · ")),
    table && html("div", { class: "tables" }, table.resources.map((resource) => cycleChart(resource))),
    html("ul", { class: "disks" }, disks.map(disk)));
}

function repair({ repair, degraded_objects: degraded, unavailable_objects: unavailable }) {
  if (degraded == null) return ["Unknown", "the catalog does not answer", "warn"];
  if (unavailable) return [count(unavailable, "file"), "out of reach", "bad"];
  if (repair?.pending_files) return [count(repair.pending_files, "file"), repair.obstacle ?? `${size(repair.pending)} left to write`, "warn"];
  if (degraded) return [count(degraded, "file"), repair?.obstacle ?? "down to one copy", "warn"];
  return ["Idle", repair?.repaired_files ? `${count(repair.repaired_files, "file")} repaired` : "every copy is in place"];
}

function overview(status) {
  const tile = (name, value, detail, tone) =>
    html("div", { class: "card" }, html("dt", {}, name), html("dd", { class: tone }, String(value)), html("dd", { class: "quiet" }, detail));
  const up = status.nodes.filter((node) => node.state === "up").length;
  const cycles = status.cycle_tables[0]?.resources[0]?.reserved.length ?? 0;
  return [
    html("dl", { class: "tiles" },
      tile("Streams", status.streams, count(status.late_blocks, "late block"), status.late_blocks > 0 && "warn"),
      tile("Headroom", status.headroom == null ? "Unknown" : percent(status.headroom), "of the busiest resource"),
      tile("Nodes", `${up} of ${status.nodes.length}`, "up", up < status.nodes.length && "warn"),
      status.files != null && tile("Library", count(status.files, "file"), size(status.size)),
      tile("Repair", ...repair(status))),
    html("div", { class: "bar" },
      html("p", { class: "quiet" }, `Cycle tables: what each resource has promised in the next ${count(cycles, "cycle")} of ${status.cycle_s} s. A stream that would overfill any of them is refused.`),
      legend(RESERVATIONS)),
    html("div", { class: "nodes" }, status.nodes.map((each) => node(status, each))),
  ];
}

export async function cluster(_, signal) {
  const live = html("div");
  onStatus(({ status, error }) => show(live, status ? overview(status) : notice("The cluster does not answer", sentence(error.message))), signal);
  return { title: "Cluster", content: [html("div", { class: "bar" }, html("h1", {}, "Cluster")), live] };
}
