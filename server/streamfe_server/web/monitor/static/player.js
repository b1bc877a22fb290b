// A recording, handed out in a loop at the pace of live audio.

import { clamp } from "./dom.js";

export const SAMPLE_RATE = 16000;
const BLOCK = SAMPLE_RATE / 50;
const MAX_FILE_MB = 400;
const MAX_FILE_MINUTES = 30; // a browser decodes a file whole
const MAX_LAG_S = 3; // a hidden tab's timers run once a second; a sleeping computer's not at all

export async function checkSize(blob) {
  if (blob.size > MAX_FILE_MB * 1e6 || (await statedSeconds(blob)) > 60 * MAX_FILE_MINUTES) {
    throw new Error(`The page takes up to ${MAX_FILE_MB} MB and ${MAX_FILE_MINUTES} minutes. Publish more with “streamfe stream --realtime --name”.`);
  }
}

/** Mono samples from any file that the browser can decode. */
export async function decode(blob) {
  const decoder = new OfflineAudioContext(1, 1, SAMPLE_RATE);
  const audio = await blob.arrayBuffer().then((bytes) => decoder.decodeAudioData(bytes)).catch(() => null);
  if (!audio?.length) throw new Error("This browser finds no audio in it. WAV, FLAC, MP3 and Ogg files work.");
  const mono = new Float32Array(audio.length);
  for (let channel = 0; channel < audio.numberOfChannels; channel++) {
    const samples = audio.getChannelData(channel);
    for (let i = 0; i < mono.length; i++) mono[i] += samples[i] / audio.numberOfChannels;
  }
  return mono;
}

/** The length in the file's header, or 0 if that is not soon to be had. */
function statedSeconds(blob) {
  const url = URL.createObjectURL(blob);
  const audio = Object.assign(new Audio(), { preload: "metadata", src: url });
  return new Promise((resolve) => {
    audio.onloadedmetadata = () => resolve(Number.isFinite(audio.duration) ? audio.duration : 0);
    audio.onerror = () => resolve(0);
    setTimeout(resolve, 5000, 0);
  }).finally(() => {
    audio.removeAttribute("src");
    audio.load();
    URL.revokeObjectURL(url);
  });
}

export class Player {
  sampleRate = SAMPLE_RATE;
  onBlock = () => {};
  #position = 0;
  #due = performance.now() / 1000;
  #speaker = null;
  #speakerTime = 0;

  /** `effect` may change each block in place. */
  constructor(samples, description, effect = () => {}) {
    Object.assign(this, { samples, description, effect });
    this.timer = setInterval(() => this.#catchUp(), (1000 * BLOCK) / SAMPLE_RATE);
  }

  rewind() {
    this.#position = 0;
  }

  listen(wanted) {
    this.#speaker?.close();
    this.#speaker = wanted ? new AudioContext({ sampleRate: SAMPLE_RATE }) : null;
    this.#speakerTime = 0;
  }

  close() {
    clearInterval(this.timer);
    this.listen(false);
  }

  #catchUp() {
    const now = performance.now() / 1000;
    for (this.#due = Math.max(this.#due, now - MAX_LAG_S); this.#due <= now; this.#due += BLOCK / SAMPLE_RATE) {
      const block = new Float32Array(BLOCK).map(() => this.samples[this.#position++ % this.samples.length]);
      this.effect(block);
      const audible = block.map((sample) => clamp(sample, -1, 1) || 0);
      if (this.#speaker?.state === "running") this.#sound(audible);
      this.onBlock(audible);
    }
  }

  #sound(block) {
    const buffer = new AudioBuffer({ length: BLOCK, sampleRate: SAMPLE_RATE });
    buffer.copyToChannel(block, 0);
    const node = new AudioBufferSourceNode(this.#speaker, { buffer });
    node.connect(this.#speaker.destination);
    const now = this.#speaker.currentTime;
    if (this.#speakerTime <= now) this.#speakerTime = now + 0.1;
    node.start(this.#speakerTime);
    this.#speakerTime += buffer.duration;
  }
}
