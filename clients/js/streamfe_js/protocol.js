// Version 1 of the wire protocol. Binary messages are frames, and text messages are JSON.

export const SPEECH = 1;
export const CLIPPED = 2;
export const LOST = 4;
export const MUTED = 8;

const HEADER_BYTES = 16;
const MARK_BYTES = 4;
const WITH_AUDIO = 2; // the version of a frames message that goes on with audio
const AUDIO_HEADER_BYTES = 8;

/**
 * A text message of the server's, or the client's own `reconnecting` or `reconnected`.
 * @typedef {"ready" | "utterance_start" | "utterance_end" | "environment" | "gap" | "flushed"
 *   | "reset" | "restored" | "snapshot" | "warning" | "trace" | "quality" | "source" | "format" | "draining"
 *   | "echo" | "done" | "audio_stopped" | "reconnecting" | "reconnected"} NoticeType
 * @typedef {{ type: NoticeType, [field: string]: any }} Notice
 * @typedef {Frames | Notice} Item
 */

export class ServiceError extends Error {
  /** @param {string} code One of the protocol's, or "unreachable", "disconnected" or "closed". @param {string} message */
  constructor(code, message) {
    super(message);
    this.name = "ServiceError";
    this.code = code;
  }
}

/** Consecutive rows of one stream. Audio does not wait for its rows, so either may be empty. */
export class Frames {
  /** @type {"frames"} */
  type = "frames";
  /** @type {Float32Array | null} With `audio: true`, the next stretch of audio, at `ready.audio_rate`. */
  audio = null;
  /** The index of its first sample in the stream. */
  audioStart = 0;
  #marks;

  /** @param {number} start @param {number} dim @param {Float32Array} features @param {Uint8Array} marks */
  constructor(start, dim, features, marks) {
    /** The index of the first row in the stream. */
    this.start = start;
    this.dim = dim;
    this.length = marks.length / MARK_BYTES;
    /** One row after another. */
    this.features = features;
    this.#marks = marks;
  }

  /** One row with what was heard in it. `flags` holds SPEECH, CLIPPED, LOST and MUTED. @param {number} index */
  row(index) {
    const [flags, environment, snr, level] = this.#marks.subarray(MARK_BYTES * index);
    return {
      features: this.features.subarray(index * this.dim, (index + 1) * this.dim),
      flags: flags & 15,
      speech: Boolean(flags & SPEECH),
      speechProbability: (flags >> 4) / 15,
      /** An index into `ready.environments`, or 255 for none. */
      environment,
      snrDb: (snr << 24) >> 24,
      levelDb: (level << 24) >> 24,
    };
  }

  rows() {
    return Array.from({ length: this.length }, (_, index) => this.row(index));
  }

  /** These frames without the first `count` rows, and without the first `samples` of the audio. @param {number} count */
  slice(count, samples = 0) {
    const features = this.features.subarray(count * this.dim);
    const rest = new Frames(this.start + count, this.dim, features, this.#marks.subarray(MARK_BYTES * count));
    return Object.assign(rest, this.audio && { audio: this.audio.subarray(samples), audioStart: this.audioStart + samples });
  }
}

/** @param {ArrayBuffer} buffer A binary message. */
export function decodeFrames(buffer) {
  const malformed = () => new ServiceError("bad_message", "a binary message is not frames of version 1 or 2");
  if (buffer.byteLength < HEADER_BYTES) throw malformed();
  const view = new DataView(buffer);
  const [version, half] = [view.getUint8(0), view.getUint8(1) === 1];
  const [dim, rows] = [view.getUint16(2, true), view.getUint32(4, true)];
  const marksAt = HEADER_BYTES + rows * dim * (half ? 2 : 4);
  const end = marksAt + MARK_BYTES * rows;
  const audioBytes = buffer.byteLength - end - AUDIO_HEADER_BYTES;
  const hasAudio = version === WITH_AUDIO && audioBytes >= 0 && audioBytes % 2 === 0;
  if (!hasAudio && !(version === 1 && buffer.byteLength === end)) throw malformed();

  const features = half
    ? Float32Array.from(new Uint16Array(buffer, HEADER_BYTES, rows * dim), fromHalf)
    : new Float32Array(buffer, HEADER_BYTES, rows * dim);
  const frames = new Frames(Number(view.getBigUint64(8, true)), dim, features, new Uint8Array(buffer, marksAt, MARK_BYTES * rows));
  if (hasAudio) {
    frames.audio = toFloats(new Int16Array(buffer, end + AUDIO_HEADER_BYTES));
    frames.audioStart = Number(view.getBigUint64(end, true));
  }
  return frames;
}

/** @param {Int16Array} samples */
export function toFloats(samples) {
  return new Float32Array(samples).map((sample) => sample / 32768);
}

/** @param {number} bits */
function fromHalf(bits) {
  const exponent = (bits >> 10) & 31;
  const size = exponent ? (1024 + (bits & 1023)) * 2 ** (exponent - 25) : (bits & 1023) * 2 ** -24;
  return bits >> 15 ? -size : size;
}

/** @param {string} type @param {object} [fields] */
export function command(type, fields) {
  return JSON.stringify({ type, ...fields });
}
