// The page's connection, as a subscriber or as a sender of audio. It never gives up on the server.

import { currentToken } from "./api.js";
import * as client from "./client/index.js";
import { Tape } from "./tape.js";
import { tracedRows } from "./trace.js";

const RETRY_MS = [250, 500, 1000, 2000];
const FINAL_ERRORS = ["bad_option", "bad_model", "bad_audio", "bad_message", "forbidden", "too_long"];
const OFFLINE_ERRORS = ["unreachable", "disconnected"];
const BUFFER_S = 30;
const RESUME_S = 60;
const MAX_WAITING_BLOCKS = 2000;
export const UTTERANCE_S = 4;

class Link {
  /** "connecting", "live", "waiting" (the server is there, the stream is not), "ended", "offline" or "refused" */
  state = "connecting";
  reason = "";
  client = null;
  onAudio = () => {}; // gets each stretch that the server gives back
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
    if (item.type === "frames") {
      if (item.audio?.length) this.onAudio(this.stretchOf(item));
      if (item.length) this.feed.frames(this.rowsOf(item, this.#trace), this.#trace, this.latencyMs(item, this.#trace));
    } else if (item.type === "trace") this.#trace = item;
    else if (item.type === "ready") {
      this.feed.ready(item);
      this.#trace = null;
      Object.assign(this, { ready: item, state: "live", reason: "" });
    } else if (item.type === "reconnected") Object.assign(this, { state: "live", reason: "" });
    else if (item.type === "reconnecting") this.#fail(item);
    else if (item.type === "done") Object.assign(this, { state: "ended", reason: "The page goes on if its name is published again." });
    else this.feed.notice(item);
  }

  rowsOf(frames, trace) {
    return tracedRows(frames, trace);
  }

  stretchOf({ audio }) {
    return { after: { samples: audio, rate: this.ready.audio_rate } };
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
    if (this.state === "ended" && code === "no_such_stream") return;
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
  #tape = null; // the audio that was sent
  #flushedAt = 0;

  constructor(sampleRate, options, feed) {
    const live = { sampleRate, live: true, bufferSeconds: BUFFER_S, retrySeconds: RESUME_S };
    super(feed, (url, settings) => client.Stream.open(url, { ...settings, ...live, ...options }));
    this.sampleRate = sampleRate;
    this.cancelsEcho = (options.echo ?? "none") !== "none";
    feed.history.restart(); // the frames so far are another front end's, and not for download
  }

  /** Whether the front end holds its frames until it is told that an utterance has ended. */
  get holdsFrames() {
    return this.ready?.config.cmn === "utterance" || this.ready?.config.compensation === "mfcdcn";
  }

  async send(block, reference) {
    const stream = this.client;
    if (!stream) return;
    const sent = this.#tape.append(block);
    if (this.#waiting.push({ end: sent, time: performance.now() }) > MAX_WAITING_BLOCKS) this.#waiting.shift();
    try {
      await stream.send(block, { reference: this.cancelsEcho ? reference : null });
      if (this.holdsFrames && sent - this.#flushedAt >= UTTERANCE_S * this.sampleRate) {
        this.#flushes.push((this.#flushedAt = sent));
        stream.flush();
      }
    } catch {
      // The stream has ended, and the loop that reads it says why.
    }
  }

  receive(item) {
    if (item.type === "ready") {
      [this.#waiting, this.#flushes, this.#flushedAt] = [[], [], 0];
      this.#tape = new Tape(2 * BUFFER_S * this.sampleRate);
      this.#grid = { frame: 0, sample: 0, dropped: 0 };
    } else if (item.type === "flushed") this.#grid = { frame: item.frames, sample: this.#flushes.shift(), dropped: this.client.droppedSeconds };
    super.receive(item);
  }

  rowsOf(frames, trace) {
    const rows = super.rowsOf(frames, trace);
    if (!this.feed.isCleaned) return rows;
    const { window_ms: windowMs } = this.ready.config;
    return rows.map((row, index) => {
      const from = this.#sampleOf(frames.start + index);
      return { ...row, inputDb: this.#tape.levelDb(from, from + (windowMs / 1000) * this.sampleRate) };
    });
  }

  /** With the stretch of the input that it was made from. */
  stretchOf(frames) {
    const sampleOf = (index) => (index / this.ready.audio_rate + this.client.droppedSeconds) * this.sampleRate;
    const samples = this.#tape.slice(sampleOf(frames.audioStart), sampleOf(frames.audioStart + frames.audio.length));
    return { ...super.stretchOf(frames), before: { samples, rate: this.sampleRate } };
  }

  /** Where a frame begins in the audio that was sent. */
  #sampleOf(index) {
    const { frame, sample, dropped } = this.#grid;
    return sample + ((index - frame) / this.ready.frame_rate + this.client.droppedSeconds - dropped) * this.sampleRate;
  }

  /** From sending the last sample of the first frame's window to the arrival of that frame. */
  latencyMs({ start }) {
    const needed = this.#sampleOf(start) + (this.ready.config.window_ms / 1000) * this.sampleRate;
    while (this.#waiting.length > 1 && this.#waiting[0].end < needed) this.#waiting.shift();
    return performance.now() - this.#waiting[0]?.time;
  }
}
