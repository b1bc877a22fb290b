// Version 1 of the wire protocol, as far as the monitor needs it.

export const FRAME_RATE = 100;
export const [SPEECH, CLIPPED, LOST, MUTED] = [1, 2, 4, 8];
const HEADER_BYTES = 16;

export function decodeFrames(buffer) {
  const view = new DataView(buffer);
  const half = view.getUint8(1) === 1;
  const dim = view.getUint16(2, true);
  const count = view.getUint32(4, true);
  const features = half
    ? Float32Array.from(new Uint16Array(buffer, HEADER_BYTES, count * dim), fromHalf)
    : new Float32Array(buffer, HEADER_BYTES, count * dim);
  const marks = buffer.byteLength - 4 * count;
  const rows = Array.from({ length: count }, (_, row) => ({
    features: features.subarray(row * dim, (row + 1) * dim),
    flags: view.getUint8(marks + 4 * row),
    environment: view.getUint8(marks + 4 * row + 1),
    snrDb: view.getInt8(marks + 4 * row + 2),
    levelDb: view.getInt8(marks + 4 * row + 3),
  }));
  return { start: Number(view.getBigUint64(8, true)), rows };
}

/** Adds to each row of `frames` what a trace message says of it. */
export function addTrace(frames, trace) {
  const [heard, delivered, floors] = [trace.heard, trace.delivered, trace.floor].map(decodeDecibels);
  const bands = trace.bands_hz.length;
  frames.rows.forEach((row, index) => {
    const at = frames.start + index - trace.start;
    if (at < 0 || at >= floors.length) return;
    row.heard = heard.subarray(at * bands, (at + 1) * bands);
    row.delivered = delivered.subarray(at * bands, (at + 1) * bands);
    row.floorDb = floors[at];
    if (trace.muted.includes(at)) row.flags |= MUTED;
  });
}

function decodeDecibels(text) {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  return Float32Array.from(new Int16Array(bytes.buffer), (tenths) => tenths / 10);
}

function fromHalf(bits) {
  const exponent = (bits >> 10) & 31;
  const size = exponent ? (1024 + (bits & 1023)) * 2 ** (exponent - 25) : (bits & 1023) * 2 ** -24;
  return bits >> 15 ? -size : size;
}
