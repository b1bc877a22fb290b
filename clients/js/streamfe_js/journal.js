// What a client remembers so that a stream can outlive its connection. No sockets or clocks.
//
// The journal holds the latest snapshot and every message sent since. A new connection is given
// both, and as the engine is deterministic, it answers with the same frames, audio and events. The
// journal counts them, and lets through only those that are new.

import { command } from "./protocol.js";

export const GAP = command("gap");
export const SNAPSHOT = command("snapshot");
const CHECKPOINT = `${SNAPSHOT} `; // the journal's own request, whose answer the user does not see
const REPEATABLE = ["utterance_start", "utterance_end", "environment", "flushed", "reset", "gap"];
const SNAPSHOTS_IN_FLIGHT = 4;

/** @typedef {string | Uint8Array} Message */

export class Journal {
  unsentBytes = 0;
  droppedBytes = 0;
  /** Snapshots that were asked for and have not come. */
  inFlight = 0;
  /** @type {Message[]} Control messages from among dropped audio. */
  #spared = [];
  /** @type {Message[]} */
  #unsent = [];
  /** @type {Message[]} */
  #unconfirmed = [];
  /** @type {Message[]} */
  #replay = [];
  #sinceRequest = 0;
  #delivered = { rows: 0, samples: 0, others: 0 };
  #atSnapshot = { rows: 0, samples: 0, others: 0 };
  #seen = { rows: 0, samples: 0, others: 0 };
  #snapshotBytes;
  #mostBytes;
  #state;

  /**
   * It asks for a snapshot after every `snapshotBytes` of audio. Snapshots that are larger than that
   * are asked for less often, but at least after every `mostBytes`.
   * @param {number} snapshotBytes @param {string} [state]
   */
  constructor(snapshotBytes, state, mostBytes = 0) {
    this.#snapshotBytes = snapshotBytes;
    this.#mostBytes = mostBytes;
    this.#state = state;
  }

  /** @param {Message} message */
  add(message) {
    this.#unsent.push(message);
    this.unsentBytes += message.length;
  }

  checkpoint() {
    this.add(CHECKPOINT);
  }

  /** Drops the oldest unsent audio, and leaves a gap in its place. @param {number} keepBytes */
  shed(keepBytes) {
    while (this.unsentBytes > keepBytes) {
      const message = this.#takeUnsent();
      if (typeof message === "string") this.#spared.push(message);
      else {
        this.droppedBytes += message.length;
        if (this.#spared.at(-1) !== GAP) this.#spared.push(GAP);
      }
    }
  }

  /** Starts again from the snapshot, for a new connection. */
  rewind() {
    this.#replay = [...(this.#state ? [command("restore", { state: this.#state })] : []), ...this.#unconfirmed];
    this.#seen = { ...this.#atSnapshot };
  }

  /** The next message to send, if there is one and it may go. @returns {Message | undefined} */
  next() {
    if (this.#replay.length) return this.#replay.shift();
    if (this.inFlight >= SNAPSHOTS_IN_FLIGHT || !(this.#spared.length || this.#unsent.length)) return undefined;
    const isDue = this.#sinceRequest >= Math.max(this.#snapshotBytes, Math.min(this.#state?.length ?? 0, this.#mostBytes));
    const message = isDue ? CHECKPOINT : (this.#spared.shift() ?? this.#takeUnsent());
    this.#sinceRequest += message.length;
    if (asksSnapshot(message)) {
      this.#sinceRequest = 0;
      this.inFlight++;
    }
    this.#unconfirmed.push(message);
    return message;
  }

  /** What the user should see of something that the server sent. @param {import("./protocol.js").Item} item */
  admit(item) {
    const [seen, delivered] = [this.#seen, this.#delivered];
    if (item.type === "frames") return this.#newPart(item);
    if (REPEATABLE.includes(item.type)) {
      if (++seen.others <= delivered.others) return null;
      delivered.others = seen.others;
      return item;
    }
    if (item.type === "snapshot") {
      this.#state = item.state;
      this.#atSnapshot = { ...seen };
      this.inFlight--;
      const request = this.#unconfirmed.splice(0, this.#unconfirmed.findIndex(asksSnapshot) + 1).at(-1);
      return request === CHECKPOINT ? null : item;
    }
    const replaying = seen.rows < delivered.rows || seen.others < delivered.others;
    return item.type === "restored" || (replaying && ["trace", "echo", "audio_stopped"].includes(item.type)) ? null : item;
  }

  /** A replay may cut the rows and the audio differently, so each is counted by itself. @param {import("./protocol.js").Frames} frames */
  #newPart(frames) {
    const [seen, delivered] = [this.#seen, this.#delivered];
    const [oldRows, oldSamples] = [Math.min(delivered.rows - seen.rows, frames.length), delivered.samples - seen.samples];
    delivered.rows = Math.max(delivered.rows, (seen.rows += frames.length));
    delivered.samples = Math.max(delivered.samples, (seen.samples += frames.audio?.length ?? 0));
    const rest = oldRows || oldSamples ? frames.slice(oldRows, oldSamples) : frames;
    return rest.length || rest.audio?.length ? rest : null;
  }

  #takeUnsent() {
    const [message] = this.#unsent.splice(0, 1);
    this.unsentBytes -= message.length;
    return message;
  }
}

/** @param {Message} message */
function asksSnapshot(message) {
  return message === SNAPSHOT || message === CHECKPOINT;
}
