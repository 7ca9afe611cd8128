// Draws the load of the last few minutes as small charts.

import { html, svg } from "./dom.js";

/** @import { Sample } from "./api.js" */

/**
 * @typedef {object} Chart
 * @property {keyof Sample} field
 * @property {string} title
 * @property {string} unit
 * @property {number} minScale The lowest top of the scale, so that a tiny value does not fill the chart.
 * @property {boolean} [isWarning] Whether any value above zero is highlighted as a warning.
 */

/** @type {Chart[]} */
const CHARTS = [
  { field: "calls_active", title: "Active calls", unit: "", minScale: 4 },
  { field: "calls_connected", title: "Connected", unit: "/s", minScale: 4 },
  { field: "calls_refused", title: "Refused", unit: "/s", minScale: 4, isWarning: true },
  { field: "packets_forwarded", title: "Packets relayed", unit: "/s", minScale: 50 },
  { field: "packets_dropped", title: "Packets dropped", unit: "/s", minScale: 10, isWarning: true },
  { field: "queue_delay_ms", title: "Queue delay", unit: "ms", minScale: 10 },
];
const MIN_SECONDS = 60;
const HEIGHT = 100;

/**
 * @param {Sample[]} samples One sample a second, oldest first.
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
function drawChart({ title, unit, minScale, isWarning }, values) {
  const [latest, peak] = [values.at(-1), Math.max(0, ...values)];
  const [seconds, scale] = [Math.max(values.length, MIN_SECONDS), Math.max(peak, minScale)];
  const [left, right] = [seconds - values.length, seconds - 1];
  const points = values.map((value, index) => `${left + index},${(HEIGHT * (1 - value / scale)).toFixed(1)}`).join(" ");
  return html("figure", { class: isWarning && peak > 0 ? "chart unwelcome" : "chart" },
    html("figcaption", {}, title),
    html("p", { class: "latest" }, latest === undefined ? "–" : formatNumber(latest), html("small", {}, unit)),
    svg("svg", { viewBox: `0 0 ${right} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": true },
      svg("polygon", { points: `${left},${HEIGHT} ${points} ${right},${HEIGHT}` }),
      svg("polyline", { points })),
    html("p", { class: "scale" },
      html("span", {}, `${Math.round(seconds / 60)} min`),
      html("span", {}, `peak ${formatNumber(peak)}`)));
}

/**
 * @param {number} value
 * @returns {string}
 */
function formatNumber(value) {
  return value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
}
