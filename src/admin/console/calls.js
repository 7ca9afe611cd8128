// Summaries of calls and alerts: their labels, the band of emergencies, and the lists with search and pagination.

import { fetchAlerts, fetchCalls, Poller, server } from "./api.js";
import { byId, hasSelection, html, onAction, update } from "./dom.js";

/**
 * @import { Alert, ApiError, Call, CallList, Page, Participant, Status } from "./api.js"
 * @import { Child } from "./dom.js"
 * @typedef {CallList | "alerts"} ListName
 */

/** @type {Record<ListName, {title: string, columns: string[], empty: string}>} */
const LISTS = {
  active: { title: "Active", columns: ["Call", "Kind", "Participants", "Time"], empty: "No call is running." },
  refused: { title: "Refused", columns: ["Call", "Kind", "Why", "UTC"], empty: "Nothing was refused lately." },
  ended: { title: "Ended", columns: ["Call", "Kind", "Why", "UTC"], empty: "No call has ended lately." },
  alerts: { title: "Alerts", columns: ["Alert", "Kind", "Location", "Time"], empty: "No alert is outstanding." },
};

/** @type {Record<string, string>} */
const NAMES = {
  mcptt: "MCPTT", mcvideo: "MCVideo", adhoc: "ad hoc",
  emergency: "Emergency", "imminent-peril": "Imminent peril", alert: "Alert",
};
const PAGE_SIZE = 50;
const TYPING_PAUSE_MS = 200;

const [tabs, rows, pager] = [byId("tabs", HTMLElement), byId("rows", HTMLElement), byId("pager", HTMLElement)];
const search = byId("search", HTMLInputElement);
const poller = new Poller(refresh, showFailure);

const view = {
  name: /** @type {ListName} */ ("active"),
  /** The cursor of each page after the first, up to the one shown. */
  cursors: /** @type {string[]} */ ([]),
  page: /** @type {Page<Call> | Page<Alert> | null} */ (null),
  /** Whether the operator has asked for other rows, which have not arrived yet. */
  isChanging: true,
  isPaused: false,
  failure: "",
  openId: /** @type {string | null} */ (null),
  counts: /** @type {Partial<Record<ListName, number>>} */ ({}),
};

export function setUpList() {
  let typing = 0;
  search.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(() => goToPage([]), TYPING_PAUSE_MS);
  });
  onAction(pager, {
    first: () => goToPage([]),
    previous: () => goToPage(view.cursors.slice(0, -1)),
    next: () => {
      if (view.page?.next && !view.isChanging) goToPage([...view.cursors, view.page.next]);
    },
    pause: () => {
      view.isPaused = !view.isPaused;
      if (view.isPaused) poller.stop();
      else poller.restart();
      draw();
    },
  });
  // A row is not itself a link, since the text of a link is hard to select.
  rows.addEventListener("click", ({ target }) => {
    if (target instanceof Element && !target.closest("a") && !hasSelection()) {
      target.closest("tr")?.querySelector("a")?.click();
    }
  });
  rows.addEventListener("keydown", (event) => {
    const row = document.activeElement?.closest("tr");
    const neighbour = { ArrowUp: row?.previousElementSibling, ArrowDown: row?.nextElementSibling }[event.key];
    if (!neighbour) return;
    event.preventDefault();
    neighbour.querySelector("a")?.focus();
  });
  goToPage([]);
}

/**
 * @param {string} name
 * @returns {name is ListName}
 */
export function isListName(name) {
  return Object.hasOwn(LISTS, name);
}

/** @returns {string} */
export function listAddress() {
  return `#/${view.name}`;
}

/** @param {ListName} name */
export function showList(name) {
  if (name === view.name) return;
  view.name = name;
  view.page = null;
  goToPage([]);
}

/** @param {Status} status */
export function showCounts(status) {
  view.counts = { active: status.calls_active, alerts: status.alerts_outstanding };
  drawTabs();
}

/** @param {string | null} id The ID of the call whose detail pane is open. */
export function markOpen(id) {
  const closed = rows.querySelector("tr[aria-current] a");
  // When the detail pane closes, the keyboard focus returns to its former place in the list.
  const wasInDetail = id === null && view.openId !== null && document.activeElement?.closest("#list") === null;
  view.openId = id;
  draw();
  const place = closed?.isConnected ? closed : tabs.querySelector("[aria-current]");
  if (wasInDetail && place instanceof HTMLElement) place.focus();
}

/**
 * @param {Call[]} calls The first few urgent calls.
 * @param {Alert[]} alerts The first few alerts.
 * @param {Status} status
 * @returns {Child[]}
 */
export function drawEmergencies(calls, alerts, status) {
  const totals = [
    status.calls_urgent > 0 && counted(status.calls_urgent, "urgent call"),
    status.alerts_outstanding > 0 && `${counted(status.alerts_outstanding, "alert")} outstanding`,
  ];
  /** @type {(hidden: number, list: ListName, noun: string) => Child} */
  const more = (hidden, list, noun) =>
    hidden > 0 && html("a", { href: `#/${list}`, "data-key": list }, counted(hidden, `more ${noun}`));
  return [
    html("header", {},
      html("h2", {}, html("span", { role: "alert" }, totals.filter(Boolean).join(", "))),
      more(status.calls_urgent - calls.length, "active", "call"),
      more(status.alerts_outstanding - alerts.length, "alerts", "alert")),
    html("ul", {},
      calls.map((call) => html("li", { "data-key": call.id },
        urgencyBadge(call.urgency),
        html("a", { href: callAddress(call.id) }, parties(call.from, call.to)),
        html("span", { class: "about" }, `${kindOf(call)} call, ${activityOf(call)}`),
        html("span", { class: "age" }, age(call.connected ?? call.started)))),
      alerts.map((alert) => html("li", { "data-key": keyOf(alert) },
        urgencyBadge(alert.kind),
        html("strong", {}, parties(alert.user, alert.target)),
        html("span", { class: "about" }, [kindOfAlert(alert), locationOf(alert)].filter(Boolean).join(" at ")),
        html("span", { class: "age" }, age(alert.since))))),
  ];
}

/**
 * @param {string} id
 * @returns {string}
 */
export function callAddress(id) {
  return `#/calls/${id}`;
}

/**
 * @param {string} identity
 * @returns {string} The name, without the domain if that is the server's, so that a foreign user stands out.
 */
export function shortName(identity) {
  const [, user, domain] = /^sips?:([^@]+)@(.+)$/.exec(identity) ?? [];
  if (!user) return identity;
  return domain === server.domain ? user : `${user}@${domain}`;
}

/**
 * @param {string | null} from
 * @param {string | null} to
 * @returns {Child[]}
 */
export function parties(from, to) {
  return [
    html("bdi", { title: from }, from ? shortName(from) : "unknown"),
    to && html("span", { class: "to" }, " → "),
    to && html("bdi", { title: to }, shortName(to)),
  ];
}

/**
 * @param {Call["urgency"] | Alert["kind"]} urgency
 * @returns {Child}
 */
export function urgencyBadge(urgency) {
  return urgency !== "normal" && html("span", { class: `badge ${urgency}`, "data-key": "urgency" }, nameOf(urgency));
}

/**
 * @param {Call} call
 * @returns {string}
 */
export function kindOf({ service, kind }) {
  return service ? `${nameOf(service)} ${nameOf(kind)}` : nameOf(kind);
}

/**
 * @param {Call} call
 * @returns {boolean}
 */
export function isRunning({ state }) {
  return state === "ringing" || state === "connected";
}

/**
 * @param {Call} call
 * @returns {string}
 */
export function reasonOf({ reason, refusal, outcome }) {
  const text = reason ?? refusal?.warning_text ?? refusal?.phrase ?? outcome ?? "";
  // Capitalises the first word, unless that word is an identity or a configuration key.
  return text.replace(/^[a-z](?=[a-z']*(\s|$))/, (first) => first.toUpperCase());
}

/**
 * @param {string} start
 * @param {string | null} [end] The default is the server's current time.
 * @returns {string} The elapsed time, as 4:05, 3:04:05 or 2 d 3:04:05.
 */
export function age(start, end) {
  const ms = Math.max(0, Date.parse(end ?? server.now) - Date.parse(start));
  const [days, clock] = [Math.floor(ms / 86_400_000), new Date(ms).toISOString().slice(11, 19)];
  return days > 0 ? `${days} d ${clock.replace(/^0/, "")}` : clock.replace(/^(00:)?0?/, "");
}

/**
 * @param {number} count
 * @param {string} noun
 * @returns {string}
 */
export function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

/** @param {string[]} cursors */
function goToPage(cursors) {
  Object.assign(view, { cursors, isChanging: true, isPaused: false, failure: "" });
  poller.restart();
  draw();
}

/**
 * @param {AbortSignal} signal
 * @returns {Promise<void>}
 */
async function refresh(signal) {
  const query = { limit: PAGE_SIZE, search: search.value.trim(), after: view.cursors.at(-1) };
  view.page = await (view.name === "alerts" ? fetchAlerts(query, signal) : fetchCalls(view.name, query, signal));
  if (view.isChanging) {
    rows.replaceChildren();
    // On a small screen, the pager is far below the first row, so the list scrolls back to the top.
    if (pager.contains(document.activeElement)) tabs.scrollIntoView({ block: "nearest" });
  }
  view.isChanging = false;
  view.failure = "";
  draw();
}

/** @param {ApiError} error */
function showFailure(error) {
  if (view.isChanging) view.page = null;
  view.failure = error.message;
  draw();
}

function draw() {
  drawTabs();
  update(rows, drawRows());
  update(pager, drawPager());
}

function drawTabs() {
  update(tabs, Object.keys(LISTS).filter(isListName).map((name) => {
    const count = view.counts[name];
    return html("a", { href: `#/${name}`, "aria-current": name === view.name && "page" },
      LISTS[name].title,
      !!count && html("span", { class: "count" }, count.toLocaleString("en")));
  }));
}

/** @returns {HTMLElement[]} */
function drawRows() {
  const { title, columns, empty } = LISTS[view.name];
  if (!view.page) return [html("p", { class: "empty" }, view.failure ? "This list cannot be loaded." : "Loading…")];
  const table = html("table", { "data-key": view.name, "aria-label": title },
    html("thead", {}, html("tr", {}, columns.map((column) => html("th", { scope: "col" }, column)))),
    html("tbody", {}, view.page.items.map((item) => ("id" in item ? drawCall(item) : drawAlert(item)))));
  if (view.page.items.length > 0) return [table];
  const text = view.page.total > 0 ? "Nothing is left on this page." : search.value.trim() ? "No match." : empty;
  return [table, html("p", { class: "empty" }, text)];
}

/** @returns {Child[]} */
function drawPager() {
  const { page, cursors, failure, isPaused } = view;
  const isFirst = cursors.length === 0;
  // The buttons use `aria-disabled`, because `disabled` would take the focus away.
  /** @type {(action: string, label: string, isOff: boolean) => HTMLElement} */
  const button = (action, label, isOff) => html("button", { "data-action": action, "aria-disabled": isOff }, label);
  const total = page && `${page.total.toLocaleString("en")} ${search.value.trim() ? "found" : "in all"}`;
  return [
    html("p", {},
      total && `Page ${cursors.length + 1} · ${total}`,
      isPaused && html("strong", { class: "caution" }, " Paused"),
      failure && html("strong", { class: "caution" }, ` Not current: ${failure}`)),
    button("pause", isPaused ? "Resume" : "Pause", !page),
    button("first", "First", isFirst),
    button("previous", "Previous", isFirst),
    button("next", "Next", !page?.next),
  ];
}

/**
 * @param {Call} call
 * @returns {HTMLElement}
 */
function drawCall(call) {
  const { id, urgency, from, from_name, to, started, connected, ended } = call;
  const time = isRunning(call)
    ? [connected ? age(connected) : html("span", { class: "caution" }, "ringing")]
    : [html("time", { title: ended ?? started }, (ended ?? started).slice(11, 19))];
  return html("tr", { class: urgency, "data-key": id, "data-lingers": true, "aria-current": id === view.openId },
    html("td", { class: "who" },
      urgencyBadge(urgency),
      html("a", { href: callAddress(id) }, parties(from, to)),
      from_name && html("bdi", { class: "display-name" }, from_name)),
    html("td", { class: "kind" }, kindOf(call)),
    html("td", { class: "what" }, isRunning(call) ? drawParticipants(call) : drawOutcome(call)),
    html("td", { class: "when" }, time));
}

/**
 * @param {Call} call
 * @returns {Child[]}
 */
function drawParticipants({ participants, participant_count }) {
  const others = participant_count - participants.length;
  return [
    ...participants.map(drawParticipant),
    others > 0 && html("span", { class: "others" }, `+${others.toLocaleString("en")}`),
  ];
}

/**
 * @param {Participant} participant
 * @returns {HTMLElement}
 */
function drawParticipant({ user, state, is_sending }) {
  const activity = is_sending ? "sending" : state;
  return html("span", { class: `chip ${activity}`, "data-key": user, title: `${user}: ${activity}` },
    html("bdi", {}, shortName(user)),
    activity !== "joined" && html("small", {}, ` ${activity}`));
}

/**
 * @param {Call} call
 * @returns {Child[]}
 */
function drawOutcome(call) {
  const { refusal, outcome, connected, ended } = call;
  const code = refusal ? [refusal.status, refusal.warning].filter(Boolean).join(" · ") : outcome;
  return [
    code && html("span", { class: `badge ${outcome}` }, code),
    reasonOf(call),
    connected && html("span", { class: "muted" }, ` · lasted ${age(connected, ended)}`),
  ];
}

/**
 * @param {Alert} alert
 * @returns {HTMLElement}
 */
function drawAlert(alert) {
  return html("tr", { class: alert.kind, "data-key": keyOf(alert), "data-lingers": true },
    html("td", { class: "who" }, urgencyBadge(alert.kind), html("strong", {}, parties(alert.user, alert.target))),
    html("td", { class: "kind" }, kindOfAlert(alert)),
    html("td", { class: "what" }, locationOf(alert) ?? html("span", { class: "muted" }, "No location")),
    html("td", { class: "when" }, html("time", { title: alert.since }, age(alert.since))));
}

/**
 * @param {Call} call
 * @returns {string}
 */
function activityOf({ state, participants, participant_count }) {
  if (state === "ringing") return "not yet answered";
  const senders = participants.filter(({ is_sending }) => is_sending).map(({ user }) => shortName(user));
  return `${counted(participant_count, "participant")}, ${senders.join(" and ") || "nobody"} sending`;
}

/**
 * @param {Alert} alert
 * @returns {string}
 */
function kindOfAlert({ service, scope, kind }) {
  return `${nameOf(service)} ${nameOf(scope)} ${kind === "alert" ? "alert" : `${kind.replace("-", " ")} state`}`;
}

/**
 * @param {Alert} alert
 * @returns {string | null}
 */
function locationOf({ latitude, longitude }) {
  return latitude === null || longitude === null ? null : `${latitude.toFixed(5)}, ${longitude.toFixed(5)}`;
}

/**
 * @param {Alert} alert
 * @returns {string}
 */
function keyOf({ service, kind, user, target }) {
  return [service, kind, user, target].join(" ");
}

/**
 * @param {string} term A value from the API, such as "mcptt".
 * @returns {string}
 */
function nameOf(term) {
  return NAMES[term] ?? term;
}
