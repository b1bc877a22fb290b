// The `trace` message: what a monitor shows beyond the frames.

/** The rows of `frames`, each with what the trace message says of it. */
export function tracedRows(frames, trace) {
  const rows = frames.rows();
  if (!trace) return rows;
  const [heard, delivered, floors] = [trace.heard, trace.delivered, trace.floor].map(decodeDecibels);
  const bands = trace.bands_hz.length;
  rows.forEach((row, index) => {
    const at = frames.start + index - trace.start;
    if (at < 0 || at >= floors.length) return;
    row.heard = heard.subarray(at * bands, (at + 1) * bands);
    row.delivered = delivered.subarray(at * bands, (at + 1) * bands).map((db) => db + trace.shift_db);
    row.floorDb = floors[at];
  });
  return rows;
}

function decodeDecibels(text) {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  return Float32Array.from(new Int16Array(bytes.buffer), (tenths) => tenths / 10);
}
