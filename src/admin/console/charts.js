// The load of the last minutes, as small charts.

import { html, svg } from "./dom.js";

/** @import { Sample } from "./api.js" */

/**
 * @typedef {object} Chart
 * @property {keyof Sample} field
 * @property {string} title
 * @property {string} unit
 * @property {number} leastScale Keeps a trifle from filling the chart.
 * @property {boolean} [isUnwelcome]
 */

/** @type {Chart[]} */
const CHARTS = [
  { field: "calls_active", title: "Active calls", unit: "", leastScale: 4 },
  { field: "calls_connected", title: "Connected", unit: "/s", leastScale: 4 },
  { field: "calls_refused", title: "Refused", unit: "/s", leastScale: 4, isUnwelcome: true },
  { field: "packets_forwarded", title: "Packets relayed", unit: "/s", leastScale: 50 },
  { field: "packets_dropped", title: "Packets dropped", unit: "/s", leastScale: 10, isUnwelcome: true },
  { field: "queue_delay_ms", title: "Queue delay", unit: "ms", leastScale: 10 },
];
const LEAST_SECONDS = 60;
const HEIGHT = 100;

/**
 * @param {Sample[]} samples One a second, oldest first.
 * @returns {HTMLElement[]}
 */
export function drawCharts(samples) {
  return CHARTS.map((chart) => drawChart(chart, samples.map((sample) => sample[chart.field])));
}

/**
 * @param {Chart} chart
 * @param {number[]} values
 * @returns {HTMLElement}
 */
function drawChart({ title, unit, leastScale, isUnwelcome }, values) {
  const [latest, peak] = [values.at(-1), Math.max(0, ...values)];
  const [seconds, scale] = [Math.max(values.length, LEAST_SECONDS), Math.max(peak, leastScale)];
  const [left, right] = [seconds - values.length, seconds - 1];
  const points = values.map((value, index) => `${left + index},${(HEIGHT * (1 - value / scale)).toFixed(1)}`).join(" ");
  return html("figure", { class: isUnwelcome && peak > 0 ? "chart unwelcome" : "chart" },
    html("figcaption", {}, title),
    html("p", { class: "latest" }, latest === undefined ? "–" : figure(latest), html("small", {}, unit)),
    svg("svg", { viewBox: `0 0 ${right} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": true },
      svg("polygon", { points: `${left},${HEIGHT} ${points} ${right},${HEIGHT}` }),
      svg("polyline", { points })),
    html("p", { class: "scale" },
      html("span", {}, `${Math.round(seconds / 60)} min`),
      html("span", {}, `peak ${figure(peak)}`)));
}

/**
 * @param {number} value
 * @returns {string}
 */
function figure(value) {
  return value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
}
