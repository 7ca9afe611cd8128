// The detail pane of one call: why the call ended or was refused, its participants, its ladder, and the End button.

import { access, ApiError, endCall, fetchCall, Poller } from "./api.js";
import {
  age, callAddress, counted, isRunning, kindOf, listAddress, parties, reasonOf, shortName, showList, urgencyBadge,
} from "./calls.js";
import { byId, html, onAction, update } from "./dom.js";
import { drawLadder } from "./ladder.js";

/**
 * @import { Call, CallDetail, Participant } from "./api.js"
 * @import { Child } from "./dom.js"
 */

const PARTICIPANTS_WITHOUT_FILTER = 8;
// The most participants to draw. Thousands would take seconds.
const MAX_PARTICIPANTS_SHOWN = 100;

const pane = byId("detail", HTMLElement);
const confirmation = {
  dialog: byId("confirm", HTMLDialogElement),
  title: byId("confirm-title", HTMLElement),
  text: byId("confirm-text", HTMLElement),
  urgent: byId("confirm-urgent", HTMLElement),
  force: byId("confirm-force", HTMLInputElement),
  error: byId("confirm-error", HTMLElement),
  keep: byId("confirm-keep", HTMLButtonElement),
  end: byId("confirm-end", HTMLButtonElement),
};
const poller = new Poller(refresh, showFailure);

const view = {
  id: "",
  call: /** @type {CallDetail | null} */ (null),
  failure: "",
  filter: "",
  /** Whether the console was opened at this call's URL, so that the call's state decides which list to show. */
  choosesList: false,
};

export function setUpDetail() {
  const { dialog, force, keep, end } = confirmation;
  onAction(pane, { close: closeByAddress, end: () => askToEnd(view.call?.urgency !== "normal") });
  pane.addEventListener("input", ({ target }) => {
    if (target instanceof HTMLInputElement) view.filter = target.value.trim().toLowerCase();
    draw();
  });
  document.addEventListener("keydown", ({ key, target }) => {
    if (key === "Escape" && !pane.hidden && !dialog.open && !(target instanceof HTMLInputElement)) closeByAddress();
  });
  force.addEventListener("change", () => (end.disabled = !force.checked));
  keep.addEventListener("click", () => dialog.close());
  end.addEventListener("click", endAsConfirmed);
  access.addEventListener("locked", () => dialog.close());
}

/**
 * @param {string} id
 * @param {boolean} choosesList Whether the list that holds the call should be shown beside it.
 */
export function openDetail(id, choosesList) {
  Object.assign(view, { id, call: null, failure: "", filter: "", choosesList });
  confirmation.dialog.close();
  poller.restart();
  pane.hidden = false;
  pane.replaceChildren();
  draw();
  pane.focus();
}

export function closeDetail() {
  confirmation.dialog.close();
  poller.stop();
  pane.hidden = true;
}

function closeByAddress() {
  location.hash = listAddress();
}

/**
 * @param {AbortSignal} signal
 * @returns {Promise<void>}
 */
async function refresh(signal) {
  const call = await fetchCall(view.id, signal);
  if (view.choosesList) showList(isRunning(call) ? "active" : call.state === "refused" ? "refused" : "ended");
  Object.assign(view, { call, failure: "", choosesList: false });
  // An ended call does not change. Polling stops, so the call stays readable after the server has forgotten it.
  if (!isRunning(call)) poller.stop();
  draw();
}

/** @param {ApiError} error */
function showFailure({ status, message }) {
  if (status === 404) {
    poller.stop();
    view.call = null;
    view.failure = "The server does not know this call. It keeps only recent ones, and none from before its start.";
  } else {
    view.failure = `${view.call ? "This is not current" : "This call cannot be loaded"}: ${message}.`;
  }
  draw();
}

/** @param {boolean} isUrgent */
function askToEnd(isUrgent) {
  if (!view.call) return;
  const { dialog, title, text, urgent, force, error, keep, end } = confirmation;
  const { from, to, urgency, participant_count } = view.call;
  const what = urgency === "normal" ? "urgent" : urgency.replace("-", " ");
  update(title, isUrgent ? `End this ${what} call?` : "End this call?");
  update(text,
    html("strong", {}, parties(from, to)),
    `The server will hang up on ${counted(participant_count, "participant")}. This cannot be undone.`);
  update(error);
  dialog.classList.toggle("urgent", isUrgent);
  urgent.hidden = !isUrgent;
  force.checked = false;
  end.disabled = isUrgent;
  if (!dialog.open) dialog.showModal();
  keep.focus();
}

/** @returns {Promise<void>} */
async function endAsConfirmed() {
  const { dialog, force, error } = confirmation;
  try {
    await endCall(view.id, force.checked);
  } catch (failure) {
    if (!(failure instanceof ApiError)) throw failure;
    if (failure.status === 409) {
      askToEnd(true);
      update(error, "It has become an emergency or imminent peril call since you asked.");
      return;
    }
    // 404 means that the call has already ended by itself.
    if (failure.status !== 404) {
      update(error, `The call may still be running: ${failure.message}.`);
      return;
    }
  }
  dialog.close();
  if (pane.hidden) return;
  pane.focus();
  poller.restart();
}

function draw() {
  const { call, failure } = view;
  const hadFocus = pane.contains(document.activeElement);
  update(pane,
    html("header", { class: call?.urgency },
      html("div", {},
        html("h2", {}, call ? parties(call.from, call.to) : "Call"),
        call && html("p", {}, urgencyBadge(call.urgency), `${kindOf(call)} · ${stateOf(call)}`)),
      call && isRunning(call) && html("button", { class: "risky", "data-key": "end", "data-action": "end" }, "End…"),
      html("button", { "data-action": "close", "aria-keyshortcuts": "Escape" }, "Close")),
    failure && html("p", { class: "notice warning", role: "status" }, failure),
    call && [
      drawReason(call),
      drawParticipants(call),
      section("Messages", drawLadder(call.ladder)),
      section("Details", drawFacts(call)),
      call.request && section("The refused request", html("pre", {}, call.request)),
    ]);
  // The End button disappears when the call ends. If the button had the focus, the pane takes the focus.
  if (hadFocus && !pane.contains(document.activeElement)) pane.focus({ preventScroll: true });
}

/**
 * @param {Call} call
 * @returns {string}
 */
function stateOf({ state, started, connected, ended }) {
  if (state === "ringing") return `ringing for ${age(started)}`;
  if (state === "connected") return `connected for ${age(connected ?? started)}`;
  return connected ? `ended after ${age(connected, ended)}` : `${state} at ${(ended ?? started).slice(11, 19)} UTC`;
}

/**
 * @param {Call} call
 * @returns {Child}
 */
function drawReason(call) {
  if (isRunning(call)) return null;
  const { refusal, state, outcome } = call;
  const hasFailed = state === "refused" || outcome === "lost";
  return html("section", { class: hasFailed ? "reason failed" : "reason", "data-key": "reason" },
    html("h3", {}, state === "refused" ? "Why it was refused" : "Why it ended"),
    html("p", {}, reasonOf(call)),
    refusal && terms({
      "Profile right": refusal.right && html("code", {}, refusal.right),
      "Clause": refusal.clause,
      "Response": `${refusal.status} ${refusal.phrase}`,
      "Warning": [refusal.warning, refusal.warning_text].filter(Boolean).join(" "),
      "Caller is told": refusal.meaning && html("q", {}, refusal.meaning),
    }));
}

/**
 * @param {Call} call
 * @returns {Child}
 */
function drawParticipants({ participants, participant_count }) {
  if (participants.length === 0) return null;
  const matches = participants.filter(({ user }) => user.toLowerCase().includes(view.filter));
  const others = matches.length - MAX_PARTICIPANTS_SHOWN;
  const isLong = participants.length > PARTICIPANTS_WITHOUT_FILTER || view.filter !== "";
  return html("section", { "data-key": "participants" },
    html("div", { class: "heading" },
      html("h3", {}, counted(participant_count, "participant")),
      isLong && html("input", { type: "search", placeholder: "Filter", "aria-label": "Filter participants" })),
    html("ul", { class: "participants", tabindex: isLong && 0, "aria-label": "Participants" },
      matches.slice(0, MAX_PARTICIPANTS_SHOWN).map(drawParticipant),
      matches.length === 0 && html("li", { class: "muted" }, "No match."),
      others > 0 && html("li", { class: "muted" }, `${counted(others, "other")}, whom the filter can find.`)));
}

/**
 * @param {Participant} participant
 * @returns {HTMLElement}
 */
function drawParticipant({ user, state, is_sending, address }) {
  const activity = is_sending ? "sending" : state;
  return html("li", { "data-key": user },
    html("bdi", { title: user }, shortName(user)),
    html("code", { class: "muted" }, address),
    html("span", { class: `chip ${activity}` }, activity));
}

/**
 * @param {Call} call
 * @returns {HTMLElement}
 */
function drawFacts(call) {
  /** @type {(time: string | null) => Child} */
  const moment = (time) => time?.replace("T", " ").replace("Z", " UTC");
  /** @type {(text: string | null) => Child} */
  const code = (text) => text && html("code", {}, text);
  /** @type {(id: string | null) => Child} */
  const link = (id) => id && html("a", { href: callAddress(id) }, code(id));
  return terms({
    "From": code(call.from),
    "Display name": call.from_name && html("bdi", {}, call.from_name),
    "To": code(call.to),
    "Source": code(call.source),
    "Started": moment(call.started),
    "Connected": moment(call.connected),
    "Ended": moment(call.ended),
    "Outcome": call.outcome,
    "Part of call": link(call.part_of),
    "Call": link(call.id),
    "SIP Call-ID": code(call.sip_call_id),
  });
}

/**
 * @param {string} title
 * @param {HTMLElement} content
 * @returns {HTMLElement}
 */
function section(title, content) {
  return html("section", { "data-key": title }, html("h3", {}, title), content);
}

/**
 * @param {Record<string, Child>} values The value of each term. Empty values are left out.
 * @returns {HTMLElement}
 */
function terms(values) {
  return html("dl", {}, Object.entries(values).map(([term, value]) =>
    value && html("div", { "data-key": term }, html("dt", {}, term), html("dd", {}, value))));
}
