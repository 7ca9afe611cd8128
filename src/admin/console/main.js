// The console's entry point: routing by URL fragment, the token form, and the status of the server.

import {
  access, fetchAlerts, fetchCalls, fetchLoad, fetchStatus, hasToken, POLL_INTERVAL_MS, Poller, server, setToken,
} from "./api.js";
import { age, counted, drawEmergencies, isListName, markOpen, setUpList, showCounts, showList } from "./calls.js";
import { drawCharts } from "./charts.js";
import { closeDetail, openDetail, setUpDetail } from "./detail.js";
import { byId, html, update } from "./dom.js";

/**
 * @import { ApiError, Status } from "./api.js"
 * @import { Child } from "./dom.js"
 */

// The most urgent calls, and the most alerts, in the emergency band. More would push the lists off the screen.
const EMERGENCIES_SHOWN = 3;

const [main, signIn] = [byId("console", HTMLElement), byId("sign-in", HTMLFormElement)];
const [masthead, unreachable] = [byId("server", HTMLElement), byId("unreachable", HTMLElement)];
const emergencies = byId("emergencies", HTMLElement);

/** @type {Status | null} */
let lastStatus = null;

setUpSignIn();
setUpShortcut();
// This poller fetches the emergencies, so it never backs off.
new Poller(refresh, showUnreachable, POLL_INTERVAL_MS).restart();

/**
 * @param {AbortSignal} signal
 * @returns {Promise<void>}
 */
async function refresh(signal) {
  const status = await fetchStatus(signal);
  const query = { limit: EMERGENCIES_SHOWN };
  // The emergencies are fetched separately from the list, so that no search, page or pause can hide an emergency.
  const [samples, calls, alerts] = await Promise.all([
    fetchLoad(signal),
    status.calls_urgent > 0 ? fetchCalls("active", query, signal) : null,
    status.alerts_outstanding > 0 ? fetchAlerts(query, signal) : null,
  ]);
  const urgentCalls = calls?.items.filter(({ urgency }) => urgency !== "normal") ?? [];
  const isUrgent = status.calls_urgent + status.alerts_outstanding > 0;

  document.title = `${isUrgent ? "EMERGENCY · " : ""}Callout · ${status.domain}`;
  document.body.classList.remove("stale");
  emergencies.hidden = !isUrgent;
  update(emergencies, isUrgent && drawEmergencies(urgentCalls, alerts?.items ?? [], status));
  update(masthead, drawServer(status, isUrgent, status.state));
  update(unreachable);
  update(byId("notices", HTMLElement), drawNotices(status));
  update(byId("charts", HTMLElement), drawCharts(samples));
  showCounts(status);
  if (!lastStatus) setUpPanes();
  lastStatus = status;
}

/** @param {ApiError} error */
function showUnreachable({ message }) {
  const staleness = lastStatus ? `Everything below is stale, from ${lastStatus.now.slice(11, 19)} UTC. ` : "";
  document.title = `UNREACHABLE · Callout ${server.domain && `· ${server.domain}`}`;
  document.body.classList.add("stale");
  update(masthead, drawServer(lastStatus, false, "unreachable"));
  update(unreachable, html("p", { class: "notice lost" },
    html("strong", {}, "The server cannot be reached"), `: ${message}. ${staleness}The console keeps trying.`));
}

/**
 * @param {Status | null} status
 * @param {boolean} isUrgent The header repeats the urgency, because the header stays visible on a small screen.
 * @param {Status["state"] | "unreachable" | "locked"} state
 * @returns {Child[]}
 */
function drawServer(status, isUrgent, state) {
  const facts = status && [
    `role ${status.role}`,
    counted(status.users, "user"),
    `${counted(status.streams, "stream")} on ${status.relay_backend}`,
    `up ${age(status.started)}`,
    `v${status.version}`,
  ];
  return [
    html("span", { class: "domain" }, status?.domain),
    html("span", { class: "facts" }, facts?.map((fact) => html("span", {}, fact))),
    html("time", {}, status && `${status.now.slice(11, 19)} UTC`),
    isUrgent && html("span", { class: "badge emergency", "data-key": "urgency" }, "Emergency"),
    html("span", { class: `state ${state}` }, state),
  ];
}

/**
 * @param {Status} status
 * @returns {Child[]}
 */
function drawNotices({ state, troubles, calls_active, max_calls }) {
  /** @type {(title: string, text: string) => HTMLElement} */
  const notice = (title, text) =>
    html("p", { class: "notice warning", "data-key": text }, html("strong", {}, `${title}: `), text);
  return [
    state === "draining" && notice("Draining", "the server is letting its calls finish, and will then stop."),
    calls_active >= max_calls && notice("Full", `the server is at its limit of ${counted(max_calls, "call")}.`),
    ...troubles.map((trouble) => notice("Trouble", trouble)),
  ];
}

// Runs after the first status has arrived, because the panes need the server's domain and clock.
function setUpPanes() {
  setUpList();
  setUpDetail();
  applyRoute(true);
  addEventListener("hashchange", () => applyRoute(false));
}

/** @param {boolean} isFirst */
function applyRoute(isFirst) {
  const id = /^#\/calls\/(\w[\w.-]*)$/.exec(location.hash)?.[1] ?? null;
  if (id) {
    openDetail(id, isFirst);
  } else {
    const name = location.hash.slice("#/".length);
    closeDetail();
    showList(isListName(name) ? name : "active");
  }
  markOpen(id);
}

function setUpSignIn() {
  const input = byId("token", HTMLInputElement);
  access.addEventListener("locked", () => {
    update(byId("token-error", HTMLElement), hasToken() && "The server does not accept that token.");
    update(masthead, drawServer(null, false, "locked"));
    document.title = "Callout";
    [main.hidden, signIn.hidden] = [true, false];
    input.focus();
  });
  signIn.addEventListener("submit", (event) => {
    event.preventDefault();
    [main.hidden, signIn.hidden] = [false, true];
    setToken(input.value.trim());
    signIn.reset();
  });
}

function setUpShortcut() {
  document.addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.ctrlKey || event.metaKey || event.target instanceof HTMLInputElement) return;
    event.preventDefault();
    byId("search", HTMLInputElement).focus();
  });
}
