// One connection to a server: opening it, reading it, and when to try again.

import { decodeFrames, ServiceError } from "./protocol.js";

const READY_MS = 300_000; // a server's first run compiles its kernels
const HANDSHAKE_MS = 10_000;
const [FIRST_PAUSE_MS, LONGEST_PAUSE_MS, PROVEN_MS] = [50, 2000, 5000];
const [NORMAL_CLOSURE, MAY_RETURN] = [1000, 4000];
const PASSING = ["unreachable", "disconnected", "idle_timeout", "draining", "redis_unavailable", "too_many_streams", "too_many_subscribers"];

/** Lets tasks wait for a condition that other tasks bring about. */
export class Changes {
  /** @type {(() => void)[]} */
  #waiting = [];

  wake() {
    for (const resolve of this.#waiting.splice(0)) resolve();
  }

  /** @param {() => unknown} condition */
  async until(condition) {
    while (!condition()) await new Promise((resolve) => this.#waiting.push(() => resolve(null)));
  }
}

export class Link {
  /** @type {import("./protocol.js").Notice} */
  ready = { type: "ready" };
  opened = Date.now();
  lastHeard = Date.now();
  /** @type {ServiceError | null} */
  failure = null;
  /** @type {(string | ArrayBuffer)[]} */
  #inbox = [];
  #changes = new Changes();
  #socket;

  /**
   * Resolves once the server has said `ready`.
   * @param {string | URL} base @param {string} path @param {Record<string, unknown>} query
   * @param {string | undefined} token @param {AbortSignal} signal
   */
  static async open(base, path, query, token, signal) {
    const Socket = globalThis.WebSocket ?? (await import("ws")).WebSocket;
    // A browser cannot add headers to a WebSocket, and a token in the URL would be logged.
    const bearer = token && `bearer.${btoa(token).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "")}`;
    const url = address(base, path, query);
    signal.throwIfAborted();
    const socket = new Socket(url, ["streamfe.audio", "streamfe.full-flags", "streamfe", ...(bearer ? [bearer] : [])]);
    const link = new Link(socket);
    const unreachable = new ServiceError("unreachable", `cannot reach ${url.origin}: it is down, or refuses this page's origin`);
    const abort = () => link.close();
    const timers = [
      setTimeout(() => socket.readyState === 0 && link.abandon(), HANDSHAKE_MS),
      setTimeout(() => link.abandon(), READY_MS),
    ];
    signal.addEventListener("abort", abort);
    try {
      const ready = await link.receive();
      if (ready.type !== "ready") throw new ServiceError("not_streamfe", `${url.origin} is not a streamfe server`);
      link.ready = ready;
      return link;
    } catch (error) {
      link.abandon();
      signal.throwIfAborted();
      throw error instanceof ServiceError && error.code === "disconnected" ? unreachable : error;
    } finally {
      timers.forEach(clearTimeout);
      signal.removeEventListener("abort", abort);
    }
  }

  /** @param {WebSocket} socket */
  constructor(socket) {
    this.#socket = socket;
    socket.binaryType = "arraybuffer";
    socket.onmessage = ({ data }) => {
      this.lastHeard = Date.now();
      if (!this.failure) this.#inbox.push(data);
      this.#changes.wake();
    };
    socket.onclose = socket.onerror = () => this.#fail();
  }

  /** @returns {Promise<import("./protocol.js").Item>} */
  async receive() {
    await this.#changes.until(() => this.#inbox.length || this.failure);
    const message = this.#inbox.shift();
    if (message === undefined) throw this.failure;
    if (typeof message !== "string") return decodeFrames(message);
    const notice = JSON.parse(message);
    if (notice.type === "error") throw new ServiceError(notice.code, notice.message);
    return notice;
  }

  get unread() {
    return this.#inbox.length;
  }

  /** @param {string | Uint8Array} message */
  send(message) {
    if (this.#socket.readyState === 1) this.#socket.send(message);
  }

  close() {
    this.#leave(NORMAL_CLOSURE);
  }

  /** Leaves in a way that tells the server that the stream may be back. */
  abandon() {
    this.#leave(MAY_RETURN);
  }

  /** @param {number} code */
  #leave(code) {
    const socket = this.#socket;
    // A browser logs an error if a socket is closed before it is open, so a handshake that may yet
    // succeed is given time to. Elsewhere it would only keep the program from exiting.
    if (socket.readyState === 0 && "document" in globalThis) {
      socket.onopen = () => socket.close(code);
      setTimeout(() => socket.close(code), Math.max(0, this.opened + HANDSHAKE_MS - Date.now()));
    } else socket.close(code);
    this.#fail();
  }

  #fail() {
    this.failure ??= new ServiceError("disconnected", "the connection was lost");
    this.#changes.wake();
  }
}

/** Reconnects with back-off, for `seconds` from the start of the trouble. */
export class Outage {
  #began = 0;
  #pauseMs = 0;

  /** @param {number} seconds @param {AbortSignal} signal @param {string[]} [alsoPassing] */
  constructor(seconds, signal, alsoPassing = []) {
    this.seconds = seconds;
    this.signal = signal;
    this.passing = [...PASSING, ...alsoPassing];
  }

  /** Call when a connection has proved itself. */
  end() {
    this.#began = this.#pauseMs = 0;
  }

  /** A connection that lasted a while has proved itself. @param {Link} link */
  lost(link) {
    if (Date.now() - link.opened > PROVEN_MS) this.end();
  }

  /** Whether trying again may help. @param {unknown} error @returns {error is ServiceError} */
  passes(error) {
    return error instanceof ServiceError && this.passing.includes(error.code);
  }

  /** @param {() => Promise<Link>} open @param {unknown} why */
  async reconnect(open, why) {
    this.#began ||= Date.now();
    while (this.passes(why)) {
      if (Date.now() - this.#began >= 1000 * this.seconds) {
        throw new ServiceError(why.code, `gave up after ${this.seconds} s: ${why.message}`);
      }
      // The jitter spreads out the clients of a replica that has died.
      await new Promise((resolve) => setTimeout(resolve, this.#pauseMs * (0.5 + Math.random() / 2)));
      this.#pauseMs = Math.min(Math.max(2 * this.#pauseMs, FIRST_PAUSE_MS), LONGEST_PAUSE_MS);
      try {
        this.signal.throwIfAborted();
        return await open();
      } catch (error) {
        why = error;
      }
    }
    throw why;
  }
}

/** @param {string | URL} base @param {string} path @param {Record<string, unknown>} query */
function address(base, path, query) {
  const url = new URL(base, globalThis.location?.href);
  if (!/^(http|ws)s?:$/.test(url.protocol)) throw new ServiceError("bad_option", "give a server's URL, such as ws://127.0.0.1:8000");
  url.protocol = url.protocol.replace("http", "ws");
  url.pathname = url.pathname.replace(/(\/v1\/stream)?\/*$/, "") + path;
  url.hash = "";
  for (const [name, value] of Object.entries(query)) {
    if (value !== undefined && value !== null) url.searchParams.set(name, String(value));
  }
  return url;
}
