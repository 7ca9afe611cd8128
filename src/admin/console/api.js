// The client of the admin API: the types of its responses, the token, and polling.

/**
 * @typedef {"mcvideo" | "mcptt"} Service
 * @typedef {"active" | "refused" | "ended"} CallList
 * @typedef {{limit: number, search?: string, after?: string}} Query
 */

/**
 * @template T
 * @typedef {{items: T[], total: number, next: string | null}} Page
 */

/**
 * @typedef {object} Status
 * @property {string} version
 * @property {string} domain
 * @property {string} role
 * @property {"serving" | "draining"} state
 * @property {string} started
 * @property {string} now
 * @property {string} relay_backend
 * @property {number} calls_active
 * @property {number} calls_urgent
 * @property {number} max_calls
 * @property {number} alerts_outstanding
 * @property {number} streams
 * @property {number} users
 * @property {string[]} troubles
 */

/**
 * @typedef {object} Sample One second of load.
 * @property {number} calls_active
 * @property {number} calls_connected
 * @property {number} calls_refused
 * @property {number} packets_forwarded
 * @property {number} packets_dropped
 * @property {number} queue_delay_ms
 */

/**
 * @typedef {object} Call
 * @property {string} id
 * @property {Service | null} service
 * @property {string} kind
 * @property {"ringing" | "connected" | "ended" | "refused"} state
 * @property {"normal" | "imminent-peril" | "emergency"} urgency
 * @property {string | null} from
 * @property {string | null} from_name The display name. The caller chooses it, so it proves nothing.
 * @property {string | null} to
 * @property {string} source
 * @property {string} sip_call_id
 * @property {string} started
 * @property {string | null} connected
 * @property {string | null} ended
 * @property {"completed" | "cancelled" | "refused" | "lost" | "stopped" | null} outcome
 * @property {string | null} reason
 * @property {Refusal | null} refusal
 * @property {string | null} part_of
 * @property {number} participant_count
 * @property {Participant[]} participants Senders first. A list of calls gives only the first few of each call.
 */

/**
 * @typedef {object} Refusal
 * @property {number} status
 * @property {string} phrase
 * @property {number | null} warning
 * @property {string | null} warning_text
 * @property {string | null} meaning What the caller's device would tell its user.
 * @property {string | null} clause
 * @property {string | null} right
 */

/**
 * @typedef {object} Participant
 * @property {string} user
 * @property {"ringing" | "joined" | "left"} state
 * @property {boolean} is_sending
 * @property {string | null} address
 */

/**
 * @typedef {object} Step
 * @property {number} at_ms
 * @property {number} party
 * @property {"in" | "out"} direction "in" is towards the server.
 * @property {"sip" | "control"} protocol
 * @property {string} label
 * @property {boolean} is_failure
 */

/**
 * @typedef {{parties: string[], steps: Step[], omitted: number, omitted_at: number}} Ladder
 * @typedef {Call & {ladder: Ladder, request: string | null}} CallDetail
 */

/**
 * @typedef {object} Alert
 * @property {Service} service
 * @property {"alert" | "imminent-peril" | "emergency"} kind
 * @property {"private" | "group" | "adhoc"} scope
 * @property {string} user
 * @property {string} target
 * @property {string} since
 * @property {number | null} latitude
 * @property {number | null} longitude
 */

// Relative to this file, so that a reverse proxy may add a prefix.
const ROOT = new URL("../api/v1/", import.meta.url);
const TOKEN_KEY = `callout-token ${ROOT.pathname}`;
const TIMEOUT_MS = 5000;
export const POLL_INTERVAL_MS = 1000;
const BACKOFF_FACTOR = 4;

/** Values from the latest status. Ages use the server's clock, because the operator's clock may be wrong. */
export const server = { domain: "", now: "" };

/** Fires "locked" when the server wants a token, and "unlocked" when the operator has given one. */
export const access = new EventTarget();

let token = storage()?.getItem(TOKEN_KEY) ?? null;
let isLocked = false;

export class ApiError extends Error {
  /**
   * @param {number} status The HTTP status, or 0 if no response came.
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/**
 * @param {AbortSignal} signal
 * @returns {Promise<Status>}
 */
export async function fetchStatus(signal) {
  const status = /** @type {Status} */ (await request("GET", "status", signal));
  server.domain = status.domain;
  server.now = status.now;
  return status;
}

/**
 * @param {AbortSignal} signal
 * @returns {Promise<Sample[]>}
 */
export async function fetchLoad(signal) {
  return /** @type {{samples: Sample[]}} */ (await request("GET", "load", signal)).samples;
}

/**
 * @param {CallList} state
 * @param {Query} query
 * @param {AbortSignal} signal
 * @returns {Promise<Page<Call>>}
 */
export async function fetchCalls(state, query, signal) {
  return /** @type {Page<Call>} */ (await request("GET", `calls?state=${state}&${encode(query)}`, signal));
}

/**
 * @param {Query} query
 * @param {AbortSignal} signal
 * @returns {Promise<Page<Alert>>}
 */
export async function fetchAlerts(query, signal) {
  return /** @type {Page<Alert>} */ (await request("GET", `alerts?${encode(query)}`, signal));
}

/**
 * @param {string} id
 * @param {AbortSignal} signal
 * @returns {Promise<CallDetail>}
 */
export async function fetchCall(id, signal) {
  return /** @type {CallDetail} */ (await request("GET", `calls/${encodeURIComponent(id)}`, signal));
}

/**
 * @param {string} id
 * @param {boolean} force Whether to end the call even if it is an emergency.
 * @returns {Promise<void>}
 */
export async function endCall(id, force) {
  await request("DELETE", `calls/${encodeURIComponent(id)}${force ? "?force=true" : ""}`);
}

/** @returns {boolean} */
export function hasToken() {
  return token !== null;
}

/** @param {string} text */
export function setToken(text) {
  token = text;
  storage()?.setItem(TOKEN_KEY, text);
  isLocked = false;
  access.dispatchEvent(new Event("unlocked"));
}

/** Repeats a task, one run at a time, except while the tab is hidden or the server wants a token. */
export class Poller {
  #task;
  #onFailure;
  #maxPauseMs;
  #isRunning = false;
  #run = new AbortController();
  #timer = 0;

  /**
   * @param {(signal: AbortSignal) => Promise<void>} task
   * @param {(error: ApiError) => void} onFailure
   * @param {number} [maxPauseMs] The longest pause between two runs when responses are slow.
   */
  constructor(task, onFailure, maxPauseMs = TIMEOUT_MS) {
    this.#task = task;
    this.#onFailure = onFailure;
    this.#maxPauseMs = maxPauseMs;
    document.addEventListener("visibilitychange", () => this.#repeat());
    access.addEventListener("unlocked", () => this.#repeat());
  }

  /** Runs the task at once. A run in progress is aborted, so that an old response never replaces a newer one. */
  restart() {
    this.#isRunning = true;
    this.#repeat();
  }

  stop() {
    this.#isRunning = false;
    this.#repeat();
  }

  /** @returns {Promise<void>} */
  async #repeat() {
    this.#run.abort();
    clearTimeout(this.#timer);
    if (!this.#isRunning || document.hidden || isLocked) return;
    this.#run = new AbortController();
    const [signal, start] = [this.#run.signal, performance.now()];
    let failure;
    try {
      await this.#task(signal);
    } catch (error) {
      // A response that cannot be drawn counts as a failure, so that old figures do not look current.
      failure = error instanceof ApiError ? error : new ApiError(0, `its answer made no sense (${error})`);
    }
    if (signal.aborted || isLocked) return;
    // A slow response means a busy server, so the poller backs off in proportion.
    const pause = Math.min(BACKOFF_FACTOR * (performance.now() - start), this.#maxPauseMs);
    this.#timer = setTimeout(() => this.#repeat(), Math.max(pause, POLL_INTERVAL_MS));
    if (failure) this.#onFailure(failure);
  }
}

/**
 * @param {"GET" | "DELETE"} method
 * @param {string} path
 * @param {AbortSignal} [signal]
 * @returns {Promise<unknown>}
 */
async function request(method, path, signal) {
  const [sentToken, timeout] = [token, AbortSignal.timeout(TIMEOUT_MS)];
  let response, text;
  try {
    response = await fetch(new URL(path, ROOT), {
      method,
      headers: sentToken === null ? {} : { Authorization: `Bearer ${sentToken}` },
      cache: "no-store",
      signal: signal ? AbortSignal.any([signal, timeout]) : timeout,
    });
    text = await response.text();
  } catch {
    throw new ApiError(0, timeout.aborted ? `no answer came in ${TIMEOUT_MS / 1000} s` : "the connection failed");
  }
  signal?.throwIfAborted();
  if (response.ok) return text ? JSON.parse(text) : null;
  if (response.status === 401 && sentToken === token && !isLocked) {
    isLocked = true;
    storage()?.removeItem(TOKEN_KEY);
    access.dispatchEvent(new Event("locked"));
  }
  throw new ApiError(response.status, errorIn(text) ?? `the answer was HTTP ${response.status}`);
}

/**
 * @param {string} body The body of an error response. The body may not be JSON if a proxy responded.
 * @returns {string | undefined}
 */
function errorIn(body) {
  try {
    return JSON.parse(body).error;
  } catch {
    return undefined;
  }
}

/**
 * @param {Query} query
 * @returns {URLSearchParams}
 */
function encode(query) {
  return new URLSearchParams(Object.entries(query).flatMap(([name, value]) => (value ? [[name, `${value}`]] : [])));
}

/** @returns {Storage | null} Null if the browser forbids storage. The token then lasts until the page reloads. */
function storage() {
  try {
    return sessionStorage;
  } catch {
    return null;
  }
}
