// Ends an utterance when its audio stops, and keeps starts and ends alternating afterwards.
//
// The front end knows nothing of the stop, so its own utterance is still open when audio comes
// again. If the speech goes on, a new utterance starts. If not, the front end's end is withheld.

const SHORTEST_SPEECH_S = 0.1;
const MOST_HELD_FRAMES = 50;

/** @typedef {import("./protocol.js").Item} Item */

export class TimedEvents {
  #speaking = false;
  #interrupted = false;
  #run = 0;
  #threshold;
  #needed;

  /** @param {import("./protocol.js").Notice} ready */
  constructor({ config, lookahead_frames: held, frame_rate: rate }) {
    this.#threshold = (Math.round(15 * (config.speech_threshold ?? 0.5)) - 0.5) / 15;
    this.#needed = Math.min(held, MOST_HELD_FRAMES) + Math.round(SHORTEST_SPEECH_S * rate);
  }

  /** What the user sees of an item. @param {Item} item @returns {Item[]} */
  translate(item) {
    if (item.type === "frames") return this.#interrupted ? [item, ...this.#restart(item)] : [item];
    if (item.type === "audio_stopped") {
      if (!this.#speaking) return [];
      [this.#speaking, this.#interrupted, this.#run] = [false, true, 0];
      return [{ type: "utterance_end", frame: item.frame, timed: true }];
    }
    if (!["utterance_start", "utterance_end", "reset"].includes(item.type)) return [item];
    const alreadyEnded = this.#interrupted && item.type === "utterance_end";
    [this.#speaking, this.#interrupted] = [item.type === "utterance_start", false];
    return alreadyEnded ? [] : [item];
  }

  /** @param {import("./protocol.js").Frames} frames @returns {Item[]} */
  #restart(frames) {
    for (const [index, { speech, speechProbability }] of frames.rows().entries()) {
      if (!speech) break;
      this.#run = speechProbability > this.#threshold ? this.#run + 1 : 0;
      if (this.#run >= this.#needed) {
        [this.#speaking, this.#interrupted] = [true, false];
        return [{ type: "utterance_start", frame: frames.start + index + 1 - this.#run, timed: true }];
      }
    }
    return [];
  }
}
