// Sending audio and receiving its frames, through crashes and deploys of the server.

import { Encoder, SAMPLE_BYTES } from "./encoding.js";
import { GAP, Journal, SNAPSHOT } from "./journal.js";
import { Changes, Link, Outage } from "./link.js";
import { command, ServiceError } from "./protocol.js";
import { TimedEvents } from "./timed.js";

const [SNAPSHOT_S, LONGEST_SNAPSHOT_S] = [5, 30]; // the second is for snapshots that are large
const MESSAGE_BYTES = 2 ** 16;
const MAX_UNREAD_FRAMES = 360_000;
const SILENT_MS = 30_000; // a server that owes a snapshot and says nothing for so long is gone

/**
 * Any other field is the preset, one of its options, or a parameter of the protocol.
 * @typedef {object} KnownSettings
 * @property {number} sampleRate
 * @property {keyof typeof SAMPLE_BYTES} [encoding] "f32le" by default.
 * @property {number} [channels]
 * @property {string} [preset]
 * @property {boolean} [audio] Frames also bring the audio that they are made from.
 * @property {string} [echo] With "cancel", `send` takes a reference.
 * @property {string} [name] Publishes the stream.
 * @property {string} [token]
 * @property {string} [state] That of a `snapshot` notice, to start from.
 * @property {boolean} [live] When the buffer is full, drop the oldest audio and say so. Otherwise `send` waits.
 * @property {number} [retrySeconds] How long a lost connection is tried again: 60.
 * @property {number} [bufferSeconds] How much audio may wait meanwhile: 60.
 * @property {number} [snapshotSeconds] The audio between two snapshots: 5, or up to 30 when they are large.
 * @typedef {KnownSettings & Record<string, unknown>} StreamSettings
 * @typedef {import("./protocol.js").Item} Item
 */

export class Stream {
  /** @type {import("./protocol.js").Notice} The server's first message. */
  ready = { type: "ready" };
  /** @type {Item[]} */
  #inbox = [];
  #unread = 0;
  #ending = false;
  #over = false;
  /** @type {unknown} */
  #failure = null;
  /** @type {Link | null} */
  #link = null;
  #lastSent = Date.now();
  #changes = new Changes();
  #closing = new AbortController();
  #settings;
  #query;
  #encoder;
  #journal;
  #connect;
  #outage;

  /** @param {string | URL} url The server's. @param {StreamSettings} settings */
  static async open(url, settings) {
    const stream = new Stream(url, settings);
    const link = await stream.#connect();
    stream.ready = link.ready;
    stream.#query.fingerprint = link.ready.fingerprint;
    stream.#run(link);
    return stream;
  }

  /** @private @param {string | URL} url @param {StreamSettings} settings */
  constructor(url, settings) {
    const { sampleRate, encoding = "f32le", channels = 1, token, state, live = false, retrySeconds = 60, bufferSeconds = 60, snapshotSeconds, ...options } = settings;
    const addsReference = (options.echo ?? "none") !== "none" && (options.reference_channel ?? null) === null;
    const { stride } = (this.#encoder = new Encoder(encoding, channels, addsReference));
    if (!(stride > 0 && sampleRate > 0 && bufferSeconds > 0 && (snapshotSeconds ?? SNAPSHOT_S) > 0)) {
      throw new ServiceError("bad_option", `give a positive sampleRate, and an encoding from ${Object.keys(SAMPLE_BYTES).join(", ")}`);
    }
    const key = options.name && Array.from(crypto.getRandomValues(new Uint8Array(16)), (byte) => byte.toString(16).padStart(2, "0")).join("");
    const bytesPerSecond = stride * sampleRate;
    this.#settings = { stride, live, bytesPerSecond, bufferBytes: bufferSeconds * bytesPerSecond };
    this.#query = /** @type {Record<string, unknown>} */ ({ sample_rate: sampleRate, encoding, channels, key, ...options });
    if (addsReference) Object.assign(this.#query, { channels: Number(channels) + 1, reference_channel: channels });
    this.#connect = () => Link.open(url, "/v1/stream", this.#query, token, this.#closing.signal);
    this.#outage = new Outage(retrySeconds, this.#closing.signal);
    this.#journal = new Journal((snapshotSeconds ?? SNAPSHOT_S) * bytesPerSecond, state, (snapshotSeconds ?? LONGEST_SNAPSHOT_S) * bytesPerSecond);
    if (!state) this.#journal.checkpoint(); // tells the server from the start that this client replays
  }

  /** The items until `done`. Leaving the loop early closes the stream. @returns {AsyncGenerator<Item, void>} */
  async *[Symbol.asyncIterator]() {
    try {
      for (;;) {
        await this.#changes.until(() => this.#inbox.length || this.#over);
        if (!this.#inbox.length) break;
        for (const item of this.#inbox.splice(0)) {
          this.#unread -= weigh(item);
          yield item;
        }
      }
      if (this.#failure) throw this.#failure;
    } finally {
      this.close();
    }
  }

  /**
   * Queues samples, or bytes in the stream's encoding that are cut anywhere. They are copied.
   * @param {import("./encoding.js").Audio} audio
   * @param {{ reference?: import("./encoding.js").Audio | null }} [beside] With `echo: "cancel"`, what the
   * loudspeaker played meanwhile: one channel of the same length. A refusal leaves the stream as it was.
   */
  async send(audio, beside) {
    this.#checkOpen();
    const { stride, live, bytesPerSecond, bufferBytes } = this.#settings;
    if (ArrayBuffer.isView(beside) || beside instanceof ArrayBuffer) throw new ServiceError("bad_audio", "give the reference by name: send(audio, { reference })");
    const data = this.#encoder.encode(audio, beside?.reference);
    const most = Math.min(MESSAGE_BYTES, bytesPerSecond, this.ready.max_message_bytes);
    const step = most - (most % stride);
    for (let start = 0; start < data.length; start += step) this.#queue(data.subarray(start, start + step));
    if (live) this.#journal.shed(Math.max(bufferBytes, step));
    else await this.#changes.until(() => this.#journal.unsentBytes < bufferBytes || this.#over);
  }

  /** Ends the utterance and keeps the adaptation. `flushed` follows its last frames. */
  flush() {
    this.#queue(command("flush"));
  }

  /** Forgets everything. `reset` follows, and frame numbers start again. */
  reset() {
    this.#queue(command("reset"));
    this.#encoder.partial = new Uint8Array();
  }

  /** Asks for a `snapshot` notice, whose `state` can start another stream. */
  snapshot() {
    this.#queue(SNAPSHOT);
  }

  /** Says that audio was lost here. */
  markGap() {
    this.#queue(GAP);
  }

  /** No more audio. The last frames and `done` follow. */
  end() {
    if (this.#ending) return;
    if (this.#encoder.partial.length) this.#queue(this.#encoder.partial); // the server warns of it
    this.#queue(command("end"));
    this.#ending = true;
  }

  /** Leaves at once. */
  close() {
    this.#closing.abort();
    this.#link?.close();
    this.#over = true;
    this.#changes.wake();
  }

  /** Gives up a connection that may have died without a word, and goes on over a new one. */
  reconnect() {
    this.#link?.abandon();
  }

  /** How much live audio has been dropped, because it could not be sent in time. */
  get droppedSeconds() {
    return this.#journal.droppedBytes / this.#settings.bytesPerSecond;
  }

  /** @param {string | Uint8Array} message */
  #queue(message) {
    this.#checkOpen();
    this.#journal.add(message);
    this.#transmit();
  }

  #checkOpen() {
    if (this.#failure) throw this.#failure;
    if (this.#ending || this.#over) throw new ServiceError("closed", "the stream has ended");
    if (this.#unread > MAX_UNREAD_FRAMES) throw new ServiceError("unread", "an hour of frames lies unread: iterate while you send");
  }

  #transmit() {
    const link = this.#link;
    for (let message; link && !link.failure && (message = this.#journal.next()) !== undefined; ) {
      if (!this.#journal.inFlight) link.lastHeard = Date.now(); // it owed us nothing until now
      link.send(message);
      this.#lastSent = Date.now();
    }
  }

  /** @param {Link} first */
  async #run(first) {
    const events = new TimedEvents(first.ready);
    const timer = setInterval(() => this.#checkLink(), 250);
    try {
      for (let link = await this.#converse(first, events); link; link = await this.#converse(link, events)) {
        this.#deliver({ type: "reconnected" });
      }
    } catch (error) {
      if (!this.#closing.signal.aborted) this.#failure = error;
    }
    clearInterval(timer);
    this.close();
  }

  /** Uses a connection until `done`, or until there is another to go on with. @param {Link} link @param {TimedEvents} events */
  async #converse(link, events) {
    this.#link = link;
    this.#journal.rewind();
    this.#transmit();
    /** @type {Promise<Link> | undefined} */
    let successor;
    const leaving = new AbortController();
    try {
      for (;;) {
        const item = this.#journal.admit(await link.receive());
        this.#transmit();
        this.#changes.wake();
        if (!item) continue;
        for (const news of events.translate(item)) this.#deliver(news);
        if (item.type === "frames") this.#outage.end();
        if (item.type === "done") {
          leaving.abort();
          successor?.then((unused) => unused.close(), () => {});
          return null;
        }
        if (item.type === "draining" && !successor) {
          // Another replica is found before this one is left, as the stream may yet finish here.
          successor = new Outage(Infinity, leaving.signal).reconnect(this.#connect, new ServiceError("draining", ""));
          successor.then(() => link.abandon(), () => {});
        }
      }
    } catch (error) {
      link.abandon();
      leaving.abort();
      const found = await successor?.catch(() => null);
      if (found && this.#over) found.close();
      this.#closing.signal.throwIfAborted();
      if (found) return found;
      this.#outage.lost(link);
      if (this.#outage.passes(error)) this.#deliver({ type: "reconnecting", code: error.code, message: error.message });
      return this.#outage.reconnect(this.#connect, error);
    }
  }

  #checkLink() {
    const [link, now] = [this.#link, Date.now()];
    if (!link) return;
    if (!this.#journal.inFlight) link.lastHeard = now;
    if (now - link.lastHeard > SILENT_MS) link.abandon();
    else if (now - this.#lastSent > (1000 * link.ready.idle_seconds) / 3) {
      link.send(command("keepalive"));
      this.#lastSent = now;
    }
  }

  /** @param {Item} item */
  #deliver(item) {
    this.#inbox.push(item);
    this.#unread += weigh(item);
    this.#changes.wake();
  }
}

/** @param {Item} item */
function weigh(item) {
  return item.type === "frames" ? item.length : 1;
}
