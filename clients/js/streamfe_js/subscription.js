// Following a stream that someone else publishes.

import { Link, Outage } from "./link.js";
import { ServiceError } from "./protocol.js";

const REPEATABLE = ["utterance_start", "utterance_end", "environment", "flushed", "source"];
const REPLACED = "Another stream has taken the name. The last frames of the old one may be lost.";
const MAX_UNREAD = 100_000; // messages. A browser cannot slow a socket down

/** @typedef {import("./protocol.js").Item} Item */

/**
 * A lost connection goes on from the next frame if the server still has it; otherwise a `gap`
 * comes first. If another stream has the name by then, a `gap` and a new `ready` come.
 */
export class Subscription {
  /** @type {import("./protocol.js").Notice} The latest such message. */
  ready = { type: "ready" };
  /** @type {{ start?: number, epoch?: number }} */
  #place = {};
  /** @type {number | undefined} The next of the audio, once any has come. */
  #sample;
  /** @type {string[]} Text since the latest frames. It comes again after a reconnection. */
  #sinceFrames = [];
  /** @type {string[]} */
  #expectedAgain = [];
  /** @type {Link | undefined} */
  #link;
  #closing = new AbortController();
  #connect;
  #outage;

  /**
   * @param {string | URL} url The server's. @param {string} name
   * @param {{ token?: string, trace?: boolean, retrySeconds?: number }} [settings]
   */
  static async open(url, name, settings = {}) {
    const subscription = new Subscription(url, name, settings);
    subscription.#link = await subscription.#connect();
    subscription.#adopt(subscription.#link.ready);
    return subscription;
  }

  /** @private @param {string | URL} url @param {string} name @param {{ token?: string, trace?: boolean, retrySeconds?: number }} settings */
  constructor(url, name, { token, trace, retrySeconds = 60 }) {
    const { signal } = this.#closing;
    const query = () => ({ trace, stream_id: this.ready.stream_id, ...this.#place, sample: this.#sample });
    this.#connect = () => Link.open(url, `/v1/streams/${encodeURIComponent(name)}`, query(), token, signal);
    // After a restart, the subscriber may be back before the publisher is.
    this.#outage = new Outage(retrySeconds, signal, ["no_such_stream"]);
  }

  /** The items until `done`. Leaving the loop early closes the subscription. @returns {AsyncGenerator<Item, void>} */
  async *[Symbol.asyncIterator]() {
    try {
      while (this.#link) {
        /** @type {Item} */
        let item;
        try {
          if (this.#link.unread > MAX_UNREAD) throw new ServiceError("disconnected", "too much lay unread");
          item = await this.#link.receive();
        } catch (error) {
          yield* this.#recover(this.#link, error);
          continue;
        }
        if (this.#closing.signal.aborted) return;
        if (this.#isNew(item)) yield item;
        if (item.type === "done") return;
      }
    } catch (error) {
      if (!this.#closing.signal.aborted) throw error;
    } finally {
      this.close();
    }
  }

  close() {
    this.#closing.abort();
    this.#link?.close();
  }

  /** Gives up a connection that may have died without a word, and goes on over a new one. */
  reconnect() {
    this.#link?.abandon();
  }

  /** @param {Link} lost @param {unknown} error @returns {AsyncGenerator<Item, void>} */
  async *#recover(lost, error) {
    lost.abandon();
    this.#closing.signal.throwIfAborted();
    this.#outage.lost(lost);
    if (this.#outage.passes(error)) yield { type: "reconnecting", code: error.code, message: error.message };
    const { ready } = (this.#link = await this.#outage.reconnect(this.#connect, error));
    yield { type: "reconnected" };
    if (ready.stream_id !== this.ready.stream_id) {
      yield { type: "gap", frame: this.#place.start, frames: null, cause: "interrupted", message: REPLACED };
      this.#adopt(ready);
      yield ready;
    }
    this.#expectedAgain = [...this.#sinceFrames];
  }

  /** @param {import("./protocol.js").Notice} ready */
  #adopt(ready) {
    [this.ready, this.#sample] = [ready, undefined];
    this.#moveTo(ready.frames, ready.epoch);
  }

  /** @param {number} start @param {number | undefined} epoch */
  #moveTo(start, epoch = this.#place.epoch) {
    [this.#place, this.#sinceFrames, this.#expectedAgain] = [{ start, epoch }, [], []];
  }

  /** Also keeps track of where the stream has got to. @param {Item} item */
  #isNew(item) {
    if (item.type === "frames") {
      if (item.length) this.#moveTo(item.start + item.length);
      if (item.audio) this.#sample = item.audioStart + item.audio.length;
      this.#outage.end();
    } else if (item.type === "reset" || item.type === "restored") {
      this.#moveTo(item.frames ?? 0, item.epoch);
      this.#sample = undefined;
    } else if (item.type === "gap" && item.frames) this.#moveTo(item.frame + item.frames);
    else if (REPEATABLE.includes(item.type) || item.cause === "audio_lost") {
      const text = JSON.stringify(item);
      const at = this.#expectedAgain.indexOf(text);
      if (at >= 0) return !this.#expectedAgain.splice(at, 1);
      this.#sinceFrames.push(text);
    }
    return true;
  }
}
