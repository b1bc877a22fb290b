// The last 3,000 frames of a stream, in rings of fixed size: frame n lives in slot n % CAPACITY.

import { MUTED } from "./client/index.js";

export const CAPACITY = 3000;
const MEMORY_S = 10; // of the running statistics
const CHOICES_KEPT = 3;

export class History {
  count = 0;
  choices = []; // the environments chosen, newest first, each with its number of frames
  distortions = {};
  advice = null;
  speechSnrDb = null;
  echo = null; // the latest report

  /** `parts` counts the static features, Δ and ΔΔ. */
  constructor(dim, parts, bandsHz, frameRate) {
    Object.assign(this, { dim, parts, bandsHz, frameRate });
    this.features = new Float32Array(CAPACITY * dim);
    this.scores = new Float32Array(CAPACITY * dim); // the features, in running standard deviations
    this.heard = new Float32Array(CAPACITY * bandsHz.length);
    this.delivered = new Float32Array(CAPACITY * bandsHz.length);
    this.levelDb = new Float32Array(CAPACITY);
    this.inputDb = new Float32Array(CAPACITY); // before cleaning, where the page knows it
    this.floorDb = new Float32Array(CAPACITY);
    this.probability = new Float32Array(CAPACITY);
    this.flags = new Uint8Array(CAPACITY);
    this.environments = new Array(CAPACITY).fill(null);
    this.restart();
  }

  fits(...shape) {
    return String(shape) === String([this.dim, this.parts, this.bandsHz, this.frameRate]);
  }

  /** A new front end takes over. The picture stays, for comparison; the statistics start again. */
  restart() {
    this.first = this.count;
    this.echo = null;
    this.mean = new Float64Array(this.dim);
    this.variance = new Float64Array(this.dim);
    this.scored = 0;
  }

  append(row, environment) {
    const slot = this.count++ % CAPACITY;
    const bands = this.bandsHz.length;
    this.features.set(row.features, slot * this.dim);
    this.#score(row, slot);
    if (row.heard && !(row.flags & MUTED)) {
      this.heard.set(row.heard, slot * bands);
      this.delivered.set(row.delivered, slot * bands);
    } else {
      this.heard.fill(-Infinity, slot * bands, (slot + 1) * bands);
      this.delivered.fill(-Infinity, slot * bands, (slot + 1) * bands);
    }
    this.levelDb[slot] = row.levelDb;
    this.inputDb[slot] = row.inputDb ?? NaN;
    this.floorDb[slot] = row.floorDb ?? NaN;
    this.probability[slot] = row.speechProbability;
    this.flags[slot] = row.flags;
    this.environments[slot] = environment;
    if (environment === null) this.choices = [];
    else if (environment === this.choices[0]?.name) this.choices[0].frames++;
    else this.choices = [{ name: environment, frames: 1 }, ...this.choices].slice(0, CHOICES_KEPT);
  }

  /** The slots of the last `count` frames, oldest first. */
  recent(count) {
    const length = Math.min(count, this.count, CAPACITY);
    return Array.from({ length }, (_, index) => (this.count - length + index) % CAPACITY);
  }

  copy() {
    return Object.setPrototypeOf(structuredClone({ ...this }), History.prototype);
  }

  #score({ features, flags }, slot) {
    const muted = flags & MUTED;
    const rate = muted ? 0 : 1 / Math.min(++this.scored, MEMORY_S * this.frameRate);
    for (let i = 0; i < this.dim; i++) {
      const step = features[i] - this.mean[i];
      this.mean[i] += rate * step;
      this.variance[i] = (1 - rate) * (this.variance[i] + rate * step * step);
      const spread = Math.sqrt(this.variance[i]);
      this.scores[slot * this.dim + i] = muted || !spread ? 0 : (features[i] - this.mean[i]) / spread;
    }
  }
}
