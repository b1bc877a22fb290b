import { CAPACITY } from "./history.js";

/** The recent frames of the present front end as a NumPy file: float32 (frames, dim). */
export function toNpy(history) {
  const { dim, features } = history;
  const slots = history.recent(Math.min(CAPACITY, history.count - history.first));
  const header = `{'descr': '<f4', 'fortran_order': False, 'shape': (${slots.length}, ${dim}), }`;
  const padded = `${header.padEnd(117)}\n`; // with the 10 bytes before it, a multiple of 64
  const rows = slots.map((slot) => features.subarray(slot * dim, (slot + 1) * dim));
  return new Blob([Uint8Array.of(0x93), "NUMPY", Uint8Array.of(1, 0, padded.length, 0), padded, ...rows]);
}
