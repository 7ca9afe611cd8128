// Draws a call's messages as a ladder diagram. The ladder is a list laid out on a grid, so that its text can be
// selected, and read by a screen reader.

import { shortName } from "./calls.js";
import { html } from "./dom.js";

/** @import { Ladder, Step } from "./api.js" */

// The caller is on the server's left, and everyone else on its right.
const SERVER_LANE = 1;

/**
 * @param {Ladder} ladder
 * @returns {HTMLElement}
 */
export function drawLadder({ parties, steps, omitted, omitted_at }) {
  const names = parties.map(shortName);
  const lanes = names.toSpliced(SERVER_LANE, 0, "Callout");
  const arrows = steps.map((step) => drawStep(step, names[step.party] ?? "?"));
  if (omitted > 0) {
    const text = `${omitted.toLocaleString("en")} ${omitted === 1 ? "message" : "messages"} left out`;
    arrows.splice(omitted_at, 0, html("li", { class: "omitted", "data-key": "omitted" }, text));
  }
  return html("div", { class: "ladder", role: "group", "aria-label": "Message ladder", tabindex: 0 },
    html("div", { class: "sheet", "--gaps": lanes.length - 1 },
      html("div", { class: "lanes", "aria-hidden": true },
        lanes.map((name, lane) => html("span", { class: lane === SERVER_LANE && "server", title: name }, name))),
      html("ol", {}, arrows)));
}

/**
 * @param {Step} step
 * @param {string} name The name of the step's party.
 * @returns {HTMLElement}
 */
function drawStep({ at_ms, party, direction, protocol, label, is_failure }, name) {
  const lane = party < SERVER_LANE ? party : party + 1;
  const heading = (direction === "in") === (lane < SERVER_LANE) ? "rightwards" : "leftwards";
  const gaps = Math.abs(lane - SERVER_LANE);
  const classes = ["arrow", heading, protocol, is_failure && "failure", gaps > 1 && "long"].filter(Boolean);
  return html("li", {},
    html("span", { class: "at" }, formatTime(at_ms)),
    html("span", { class: classes.join(" "), "--first": Math.min(lane, SERVER_LANE), "--span": gaps },
      html("span", { class: "label" }, label),
      // A distant lane may be scrolled out of sight, so a long arrow shows the name of its party.
      html("span", { class: gaps > 1 ? "party" : "unseen" }, ` ${direction === "in" ? "from" : "to"} ${name}`)));
}

/**
 * @param {number} ms
 * @returns {string}
 */
function formatTime(ms) {
  if (ms < 1000) return `${ms.toFixed(ms < 100 ? 1 : 0)} ms`;
  return `${(ms / 1000).toFixed(ms < 100_000 ? 2 : 0)} s`;
}
