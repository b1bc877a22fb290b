// The latest samples of a stream, found by their index in it.

export class Tape {
  length = 0; // of the whole stream so far
  #ring;

  constructor(capacity) {
    this.#ring = new Float32Array(capacity);
  }

  /** Returns the new length. */
  append(samples) {
    for (const sample of samples) this.#ring[this.length++ % this.#ring.length] = sample;
    return this.length;
  }

  /** Zeros stand for what is no longer kept, or has yet to come. */
  slice(from, to) {
    const [first, oldest] = [Math.round(from), Math.max(0, this.length - this.#ring.length)];
    return new Float32Array(Math.round(to) - first).map((_, i) => {
      const index = first + i;
      return index >= oldest && index < this.length ? this.#ring[index % this.#ring.length] : 0;
    });
  }

  levelDb(from, to) {
    const samples = this.slice(from, to);
    return 10 * Math.log10(samples.reduce((sum, sample) => sum + sample * sample, 0) / samples.length);
  }
}
