// What the last few seconds of audio say about the microphone, in plain words.
// The terminal view applies the same thresholds.

import { CLIPPED, FRAME_RATE, MUTED, SPEECH } from "./protocol.js";

const JUDGED_FRAMES = 5 * FRAME_RATE;
const MUTED_FRAMES = 1.5 * FRAME_RATE;
const LEAST_CLIPPED_FRAMES = 3;
const LEAST_SPEECH_FRAMES = FRAME_RATE;
const QUIET_SPEECH_DB = -42;
const NOISY_SNR_DB = 15;
const NOISY_FLOOR_DB = -35;
const MARGIN_DB = 3; // a warning stays until it is cleared by this much, so that it does not flicker

export const advice = (tone, title, text = "") => ({ tone, title, text });

export function measure(history) {
  const slots = history.recent(JUDGED_FRAMES);
  const flagged = (flag, among = slots) => among.filter((slot) => history.flags[slot] & flag);
  const speech = flagged(SPEECH);
  // An utterance includes its pauses, so speech is judged by its strong syllables.
  const strong = (values) => {
    if (speech.length < LEAST_SPEECH_FRAMES) return NaN;
    return speech.map((slot) => values[slot]).sort((a, b) => a - b)[Math.floor(0.9 * speech.length)];
  };
  const latest = history.recent(FRAME_RATE / 2);
  const power = latest.reduce((sum, slot) => sum + 10 ** (history.levelDb[slot] / 10), 0);
  const silent = flagged(MUTED, latest).length === latest.length;
  return {
    levelDb: silent ? NaN : 10 * Math.log10(power / latest.length),
    floorDb: history.floorDb[slots.at(-1)],
    snrDb: strong(history.snrDb),
    speechDb: strong(history.levelDb),
    clipping: flagged(CLIPPED).length >= LEAST_CLIPPED_FRAMES,
    muted: flagged(MUTED, history.recent(MUTED_FRAMES)).length === MUTED_FRAMES,
  };
}

export function judge({ floorDb, snrDb, speechDb, clipping, muted }, previous) {
  const margin = previous?.tone === "warn" ? MARGIN_DB : 0;
  if (muted) {
    return advice("bad", "The input is muted.", "Only digital silence arrives, so nothing adapts. Check the mute switch and the system's input settings.");
  }
  if (clipping) return advice("bad", "The input is clipping.", "Turn the gain down, or move away from the microphone.");
  if (speechDb < QUIET_SPEECH_DB + margin) return advice("warn", "Speech is too quiet.", "Turn the gain up, or move closer to the microphone.");
  if (Number.isNaN(snrDb) ? floorDb > NOISY_FLOOR_DB - margin : snrDb < NOISY_SNR_DB + margin) {
    return advice("warn", "It is noisy.", "Move closer to the microphone, or away from the noise.");
  }
  if (Number.isNaN(snrDb)) return advice("plain", "Listening.", "No speech in the last few seconds.");
  return advice("good", "The audio looks good.", "Speech is loud enough and well above the noise.");
}
