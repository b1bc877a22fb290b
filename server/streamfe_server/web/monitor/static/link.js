// A WebSocket to the server that reconnects by itself: as a subscriber, or as a sender of audio.

import { openSocket } from "./api.js";
import { addTrace, decodeFrames, FRAME_RATE } from "./protocol.js";

const RETRY_MS = [250, 500, 1000, 2000];
const FINAL_ERRORS = ["bad_option", "bad_model", "bad_audio", "bad_message", "forbidden", "too_long"];
const MAX_BACKLOG_S = 4;
const MAX_WAITING_BLOCKS = 1000;
export const UTTERANCE_S = 4;

class Link {
  /** "connecting", "live", "waiting" (the server is there, the stream is not), "offline" or "refused" */
  state = "connecting";
  reason = "";
  #failures = 0;
  #timer = null;
  #trace = null;

  /** `feed` takes `ready`, `frames`, `notice` and `lose` calls. */
  constructor(path, query, feed) {
    Object.assign(this, { path, query: { ...query, trace: 1 }, feed });
    this.#connect();
  }

  close() {
    clearTimeout(this.#timer);
    const { socket } = this;
    socket.onmessage = socket.onclose = null;
    // Closing a socket before it is open would log an error.
    if (socket.readyState === WebSocket.CONNECTING) socket.onopen = () => socket.close(1000);
    else socket.close(1000);
  }

  /** Gives up a connection that may have died without a word. */
  drop() {
    if (this.state === "live") this.#end("offline");
  }

  receive(message) {
    if (message.type === "trace") this.#trace = message;
    else if (message.type === "ready") {
      this.feed.ready(message);
      if (this.ready) this.feed.lose("connection lost", "The connection to the server was down.");
      Object.assign(this, { ready: message, state: "live", reason: "" });
      this.#failures = 0;
    } else if (message.type === "done") this.#end("waiting", "The stream has ended.");
    else if (message.type === "error") {
      const state = FINAL_ERRORS.includes(message.code) ? "refused" : "waiting";
      this.#end(state, message.code === "no_such_stream" ? "Nobody is publishing this stream." : `The server says: ${message.message}`);
    } else this.feed.notice(message);
  }

  #connect() {
    this.socket = openSocket(this.path, this.query);
    this.#trace = null;
    this.socket.onclose = () => this.#end("offline");
    this.socket.onmessage = ({ data }) => {
      if (typeof data === "string") return this.receive(JSON.parse(data));
      const frames = decodeFrames(data);
      if (this.#trace) addTrace(frames, this.#trace);
      this.feed.frames(frames, this.#trace, this.latencyMs(frames, this.#trace));
    };
  }

  #end(state, reason = "") {
    this.close();
    Object.assign(this, { state, reason });
    if (state === "refused") return;
    this.#timer = setTimeout(() => this.#connect(), RETRY_MS[this.#failures++] ?? RETRY_MS.at(-1));
  }
}

export class Subscription extends Link {
  constructor(name, clockOffset, feed) {
    super(`v1/streams/${encodeURIComponent(name)}`, {}, feed);
    this.clockOffset = clockOffset;
  }

  /** From the server's finishing the frames to their arrival here. */
  latencyMs(_frames, trace) {
    return trace ? Math.max(0, Date.now() + 1000 * (this.clockOffset - trace.time)) : NaN;
  }
}

export class Upload extends Link {
  #waiting = []; // blocks whose frames are still due: where each ends, and when it was sent
  #grid = { frame: 0, sample: 0 }; // where the frames last started afresh
  #flushes = [];
  #sent = 0;
  #flushedAt = 0;
  #dropping = false;

  constructor(sampleRate, options, feed) {
    super("v1/stream", { sample_rate: sampleRate, encoding: "f32le", ...options }, feed);
    this.sampleRate = sampleRate;
  }

  /** Whether the front end holds its frames until it is told that an utterance has ended. */
  get holdsFrames() {
    return this.ready?.config.cmn === "utterance" || this.ready?.config.compensation === "mfcdcn";
  }

  send(block) {
    if (this.state !== "live" || this.socket.readyState !== WebSocket.OPEN) return;
    const congested = this.socket.bufferedAmount > MAX_BACKLOG_S * this.sampleRate * block.BYTES_PER_ELEMENT;
    if (congested && !this.#dropping) this.#command("gap");
    this.#dropping = congested;
    if (congested) return;
    this.socket.send(block);
    this.#sent += block.length;
    if (this.#waiting.push({ end: this.#sent, time: performance.now() }) > MAX_WAITING_BLOCKS) this.#waiting.shift();
    if (this.holdsFrames && this.#sent - this.#flushedAt >= UTTERANCE_S * this.sampleRate) {
      this.#flushes.push((this.#flushedAt = this.#sent));
      this.#command("flush");
    }
  }

  receive(message) {
    if (message.type === "ready") {
      [this.#waiting, this.#flushes, this.#sent, this.#flushedAt] = [[], [], 0, 0];
      this.#grid = { frame: 0, sample: 0 };
    } else if (message.type === "flushed") this.#grid = { frame: message.frames, sample: this.#flushes.shift() };
    super.receive(message);
  }

  /** From sending the last sample of the first frame's window to the arrival of that frame. */
  latencyMs({ start }) {
    const seconds = (start - this.#grid.frame) / FRAME_RATE + this.ready.config.window_ms / 1000;
    const needed = this.#grid.sample + seconds * this.sampleRate;
    while (this.#waiting.length > 1 && this.#waiting[0].end < needed) this.#waiting.shift();
    return performance.now() - this.#waiting[0]?.time;
  }

  #command(type) {
    this.socket.send(JSON.stringify({ type }));
  }
}
