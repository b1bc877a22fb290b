// The page's connection, as a subscriber or as a sender of audio. It never gives up on the server.

import { currentToken } from "./api.js";
import * as client from "./client/index.js";
import { tracedRows } from "./trace.js";

const RETRY_MS = [250, 500, 1000, 2000];
const FINAL_ERRORS = ["bad_option", "bad_model", "bad_audio", "bad_message", "forbidden", "too_long"];
const OFFLINE_ERRORS = ["unreachable", "disconnected"];
const BUFFER_S = 30;
const RESUME_S = 60;
const MAX_WAITING_BLOCKS = 2000;
export const UTTERANCE_S = 4;

class Link {
  /** "connecting", "live", "waiting" (the server is there, the stream is not), "offline" or "refused" */
  state = "connecting";
  reason = "";
  client = null;
  #closed = false;
  #trace = null;

  /** `feed` takes `ready`, `frames`, `notice` and `lose` calls. */
  constructor(feed, open) {
    this.feed = feed;
    this.#run(() => open(new URL(".", location.href), { token: currentToken(), trace: true }));
  }

  close() {
    this.#closed = true;
    this.client?.close();
  }

  /** Gives up a connection that may have died without a word. */
  drop() {
    if (this.state === "live") this.client.reconnect();
  }

  receive(item) {
    if (item.type === "frames") this.feed.frames(tracedRows(item, this.#trace), this.#trace, this.latencyMs(item, this.#trace));
    else if (item.type === "trace") this.#trace = item;
    else if (item.type === "ready") {
      this.feed.ready(item);
      this.#trace = null;
      Object.assign(this, { ready: item, state: "live", reason: "" });
    } else if (item.type === "reconnected") Object.assign(this, { state: "live", reason: "" });
    else if (item.type === "reconnecting") this.#fail(item);
    else if (item.type === "done") Object.assign(this, { state: "waiting", reason: "The stream has ended." });
    else this.feed.notice(item);
  }

  /** The client resumes a stream by itself. When it cannot, a new one is opened here. */
  async #run(open) {
    for (let failures = 0; !this.#closed && this.state !== "refused"; failures++) {
      try {
        const opened = await open();
        if (this.#closed) return opened.close();
        if (this.ready) this.feed.lose("connection lost", "The connection to the server was down.");
        [this.client, failures] = [opened, 0];
        this.receive(opened.ready);
        for await (const item of opened) if (!this.#closed) this.receive(item);
      } catch (error) {
        if (!(error instanceof client.ServiceError)) throw error;
        this.#fail(error);
      }
      this.client = null;
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS[failures] ?? RETRY_MS.at(-1)));
    }
  }

  #fail({ code, message }) {
    this.state = FINAL_ERRORS.includes(code) ? "refused" : OFFLINE_ERRORS.includes(code) ? "offline" : "waiting";
    this.reason = code === "no_such_stream" ? "Nobody is publishing this stream." : `The server says: ${message}`;
  }
}

export class Subscription extends Link {
  constructor(name, clockOffset, feed) {
    super(feed, (url, settings) => client.Subscription.open(url, name, { ...settings, retrySeconds: 10 }));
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

  constructor(sampleRate, options, feed) {
    const live = { sampleRate, live: true, bufferSeconds: BUFFER_S, retrySeconds: RESUME_S };
    super(feed, (url, settings) => client.Stream.open(url, { ...settings, ...live, ...options }));
    this.sampleRate = sampleRate;
  }

  /** Whether the front end holds its frames until it is told that an utterance has ended. */
  get holdsFrames() {
    return this.ready?.config.cmn === "utterance" || this.ready?.config.compensation === "mfcdcn";
  }

  async send(block) {
    const stream = this.client;
    if (!stream) return;
    this.#sent += block.length;
    if (this.#waiting.push({ end: this.#sent, time: performance.now() }) > MAX_WAITING_BLOCKS) this.#waiting.shift();
    try {
      await stream.send(block);
      if (this.holdsFrames && this.#sent - this.#flushedAt >= UTTERANCE_S * this.sampleRate) {
        this.#flushes.push((this.#flushedAt = this.#sent));
        stream.flush();
      }
    } catch {
      // The stream has ended, and the loop that reads it says why.
    }
  }

  receive(item) {
    if (item.type === "ready") {
      [this.#waiting, this.#flushes, this.#sent, this.#flushedAt] = [[], [], 0, 0];
      this.#grid = { frame: 0, sample: 0, dropped: 0 };
    } else if (item.type === "flushed") this.#grid = { frame: item.frames, sample: this.#flushes.shift(), dropped: this.client.droppedSeconds };
    super.receive(item);
  }

  /** From sending the last sample of the first frame's window to the arrival of that frame. */
  latencyMs({ start }) {
    const { frame, sample, dropped } = this.#grid;
    const seconds = (start - frame) / this.ready.frame_rate + this.ready.config.window_ms / 1000;
    const needed = sample + (seconds + this.client.droppedSeconds - dropped) * this.sampleRate;
    while (this.#waiting.length > 1 && this.#waiting[0].end < needed) this.#waiting.shift();
    return performance.now() - this.#waiting[0]?.time;
  }
}
