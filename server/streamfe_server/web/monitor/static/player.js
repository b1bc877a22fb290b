// A recording, handed out in a loop at the pace of live audio.

import { clamp } from "./dom.js";

export const SAMPLE_RATE = 16000;
const BLOCK = SAMPLE_RATE / 50;
const MAX_FILE_MB = 400;
const MAX_FILE_MINUTES = 30; // a browser decodes a file whole
const MAX_LAG_S = 3; // a hidden tab's timers run once a second; a sleeping computer's not at all
const CANCELLING = 0.05; // of the power that unrelated channels would keep in their mean
const HEADER_BYTES = 2e6;
const RARE_CODECS = {
  "Apple Lossless (ALAC)": /(stsd|desc)[^]{12,16}alac|A_ALAC/,
  "Dolby Digital (AC-3)": /stsd[^]{12}[ae]c-3|A_E?AC3/,
  AMR: /^#!AMR|stsd[^]{12}sa(mr|wb)/,
};

export async function checkSize(blob) {
  if (blob.size > MAX_FILE_MB * 1e6 || (await statedSeconds(blob)) > 60 * MAX_FILE_MINUTES) {
    throw new Error(`The page takes up to ${MAX_FILE_MB} MB and ${MAX_FILE_MINUTES} minutes. Publish more with “streamfe stream --realtime --name”.`);
  }
}

/** Mono `samples` from any file that the browser can decode. If its channels `cancel`, the first. */
export async function decode(blob) {
  const decoder = new OfflineAudioContext(1, 1, SAMPLE_RATE);
  const audio = await blob.arrayBuffer().then((bytes) => decoder.decodeAudioData(bytes)).catch(() => null);
  if (!audio?.length) {
    const codec = await codecOf(blob);
    const cause = codec ? `It is ${codec}, which this browser cannot decode.` : "This browser finds no audio in it.";
    throw new Error(`${cause} WAV, FLAC, MP3 and Ogg files work here, and “streamfe stream --realtime --name” publishes others.`);
  }
  const mono = new Float32Array(audio.length);
  for (let channel = 0; channel < audio.numberOfChannels; channel++) {
    const samples = audio.getChannelData(channel);
    for (let i = 0; i < mono.length; i++) mono[i] += samples[i] / audio.numberOfChannels;
  }
  const [first, power] = [audio.getChannelData(0), (samples) => samples.reduce((sum, x) => sum + x * x, 0)];
  const cancel = power(mono) < CANCELLING * power(first) / audio.numberOfChannels;
  return { samples: cancel ? first : mono, cancel };
}

/** The name of a codec that browsers often lack, if the file's header, at either end, has its tag. */
async function codecOf(blob) {
  const ends = await Promise.all([blob.slice(0, HEADER_BYTES), blob.slice(-HEADER_BYTES)].map((part) => part.arrayBuffer()));
  const text = ends.map((bytes) => new TextDecoder("latin1").decode(bytes)).join();
  return Object.keys(RARE_CODECS).find((name) => RARE_CODECS[name].test(text));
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
  warning = null; // advice on what the server cannot hear
  #position = 0;
  #due = performance.now() / 1000;

  /** `effect` may change each block in place, and may return what a loudspeaker played meanwhile. */
  constructor(samples, description, effect = () => {}) {
    Object.assign(this, { samples, description, effect });
    this.timer = setInterval(() => this.#catchUp(), (1000 * BLOCK) / SAMPLE_RATE);
  }

  rewind() {
    this.#position = 0;
  }

  close() {
    clearInterval(this.timer);
  }

  #catchUp() {
    const now = performance.now() / 1000;
    for (this.#due = Math.max(this.#due, now - MAX_LAG_S); this.#due <= now; this.#due += BLOCK / SAMPLE_RATE) {
      const block = new Float32Array(BLOCK).map(() => this.samples[this.#position++ % this.samples.length]);
      const reference = this.effect(block);
      this.onBlock(block.map((sample) => clamp(sample, -1, 1) || 0), reference);
    }
  }
}
