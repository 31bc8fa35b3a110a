// Charts of one value for each cycle. They stretch to any width, and their labels are ordinary text.

import { html, svg } from "./dom.js";
import { percent } from "./format.js";

/** The outline of `values` as steps, in a plane whose y axis points up from `top`. */
const steps = (values, top) => values.map((value, cycle) => `V${top - Math.min(value, top)}H${cycle + 1}`).join("");

export const line = (name, values, top) => svg("path", { class: `line ${name}`, d: `M0 ${top - (values[0] ?? 0)}${steps(values, top)}` });

export const bars = (name, values, top) =>
  svg("path", { class: `area ${name}`, d: values.map((value, cycle) => `M${cycle + 0.1} ${top}v${-Math.min(value, top)}h0.8V${top}Z`).join("") });

/** A plane of `cycles` by `top`, with a rule at each of `levels`. */
export function plane({ cycles, top, levels, label }, ...marks) {
  const rules = svg("path", { class: "line rule", d: levels.map((level) => `M0 ${top - level}H${cycles}`).join("") });
  return svg("svg", { viewBox: `0 0 ${cycles} ${top}`, preserveAspectRatio: "none", role: "img", "aria-label": label }, rules, marks);
}

/** A plane with labels: `left` from the bottom up and `below` from left to right, both evenly spread. */
export function labelled(plot, left, below) {
  const axis = (name, labels) => html("div", { class: name, "aria-hidden": "true" }, labels.map((label) => html("span", {}, label)));
  return html("div", { class: "chart" }, axis("left", left), plot, axis("below", below));
}

export const legend = (series) =>
  html("ul", { class: "legend" }, Object.entries(series).map(([name, words]) => html("li", { class: name }, words)));

export const meter = (label, share) =>
  html("div", { class: "meter", role: "img", "aria-label": `${label}: ${percent(share)}` }, html("span", { style: { width: `${share * 100}%` } }));
