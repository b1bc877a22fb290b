// From what a user sends to the bytes of a stream. No sockets.

import { ServiceError, toFloats } from "./protocol.js";

export const SAMPLE_BYTES = { s16le: 2, s24le: 3, s32le: 4, f32le: 4, mulaw: 1, alaw: 1 };
/** @type {Record<string, number>} */
const SILENT_BYTE = { mulaw: 0xff, alaw: 0xd5 };
const LOUDEST_FLOAT = 16; // that a front end takes

/** @typedef {Float32Array | Int16Array | Uint8Array | ArrayBuffer} Audio */

/** Gives only whole samples, so that a snapshot never leaves half of one on the server. */
export class Encoder {
  /** The start of a sample that is not yet whole. */
  partial = new Uint8Array();
  #encoding;
  #width;

  /**
   * With `addsReference`, the reference travels as one more channel, after the microphone's.
   * @param {keyof typeof SAMPLE_BYTES} encoding @param {number} channels @param {boolean} addsReference
   */
  constructor(encoding, channels, addsReference) {
    this.#encoding = encoding;
    this.#width = SAMPLE_BYTES[encoding] * channels;
    /** The bytes of one sample of all the channels that travel. */
    this.stride = this.#width + (addsReference ? SAMPLE_BYTES[encoding] : 0);
  }

  /** A copy. What is refused changes nothing. @param {Audio} audio @param {Audio | null} [reference] */
  encode(audio, reference) {
    const [width, stride, bytes] = [this.#width, this.stride, this.#toBytes(audio, "the audio")];
    const data = new Uint8Array(this.partial.length + bytes.length);
    data.set(this.partial);
    data.set(bytes, this.partial.length);
    const count = Math.floor(data.length / width);
    if (reference && (this.partial.length || data.length % width)) throw refusal("with a reference, the audio must be cut between whole samples");
    const played = reference && this.#checkedReference(reference, count);
    this.partial = data.slice(count * width);
    if (stride === width) return data.subarray(0, count * width);

    const size = stride - width;
    const both = new Uint8Array(count * stride).fill(SILENT_BYTE[this.#encoding] ?? 0);
    for (let sample = 0; sample < count; sample++) {
      for (let i = 0; i < width; i++) both[sample * stride + i] = data[sample * width + i];
      for (let i = 0; played && i < size; i++) both[sample * stride + width + i] = played[sample * size + i];
    }
    return both;
  }

  /** @param {Audio} reference @param {number} count */
  #checkedReference(reference, count) {
    const size = this.stride - this.#width;
    if (!size) throw refusal('a reference needs a stream that was opened with echo: "cancel", and without reference_channel');
    const played = this.#toBytes(reference, "the reference");
    if (played.length !== count * size) {
      throw refusal(`the reference has ${played.length / size} samples and the audio ${count}: give one channel of what was played over the same time, at the same rate`);
    }
    if (reference instanceof Float32Array && !reference.every((sample) => Math.abs(sample) <= LOUDEST_FLOAT)) {
      throw refusal("the reference holds NaN, infinity or floats far outside [-1, 1]");
    }
    return played;
  }

  /** @param {Audio} audio @param {string} what */
  #toBytes(audio, what) {
    const encoding = this.#encoding;
    if (audio instanceof ArrayBuffer) return new Uint8Array(audio);
    if (audio instanceof Int16Array && encoding === "f32le") audio = toFloats(audio);
    const fits = audio instanceof Uint8Array || (audio instanceof Int16Array && encoding === "s16le") || (audio instanceof Float32Array && encoding === "f32le");
    if (!fits) throw refusal(`cannot send ${what} as ${encoding}: give bytes, an Int16Array, or with f32le a Float32Array`);
    return new Uint8Array(audio.buffer, audio.byteOffset, audio.byteLength);
  }
}

/** @param {string} message */
function refusal(message) {
  return new ServiceError("bad_audio", message);
}
