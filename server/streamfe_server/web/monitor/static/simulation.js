// Noise, an echo and a telephone line for the sample, made as it plays.

import { SAMPLE_RATE } from "./player.js";

const TELEPHONE_BAND_HZ = [300, 3400];
const TELEPHONE_ORDER = 4;
const LINE_SNR_DB = 35; // a telephone line has a faint hiss of its own
const ECHO_PATH = [[80, 0.6], [83, -0.3], [91, 0.2], [104, -0.12], [127, 0.06]]; // each reflection's delay in ms, and gain
const white = () => Math.random() + Math.random() - 1;

/** Each makes a function that gives the noise's next sample, at any level. */
export const NOISES = {
  hiss: () => white,
  fan() {
    // Equal power from poles two octaves apart falls by 3 dB an octave.
    const layers = [25, 100, 400, 1600, 6400].map(lowNoise);
    return () => layers.reduce((sum, layer) => sum + layer(), 0);
  },
  rumble: () => lowNoise(50),
  babble(speech) {
    // Six more talkers: the same voice from other places, at other speeds, backwards.
    const talkers = [0.72, 0.81, 0.9, 0.97, 1.06, 1.15].map((speed) => talker(speech, -speed, Math.random() * speech.length));
    return () => talkers.reduce((sum, next) => sum + next(), 0);
  },
};

/** A function that degrades consecutive blocks of `speech` in place, and returns the echo's reference. */
export function simulate(speech, { noise, snrDb, telephone, echo }) {
  const [raw, highPass] = [(NOISES[noise] ?? NOISES.hiss)(speech), cascade(butterworth("high", 100, 4))];
  const next = () => highPass(raw());
  const level = rms(speech) * 10 ** (-(noise in NOISES ? snrDb : telephone ? LINE_SNR_DB : Infinity) / 20);
  const gain = level / rms(new Float32Array(2 * SAMPLE_RATE).map(next));
  const [low, high] = TELEPHONE_BAND_HZ;
  const line = cascade(telephone ? [...butterworth("high", low, TELEPHONE_ORDER), ...butterworth("low", high, TELEPHONE_ORDER)] : []);
  const farVoice = echo ? talker(speech, 0.85, speech.length / 2) : () => 0;
  const room = reflections();
  return (block) => {
    const reference = block.map(farVoice);
    block.set(block.map((sample, i) => line(sample + gain * next() + room(reference[i]))));
    return reference;
  };
}

/** A function that gives the next sample of `speech`, played from `at` on at another speed. */
function talker(speech, speed, at) {
  return () => {
    at = (at + speed + speech.length) % speech.length;
    const [whole, part] = [Math.floor(at), at % 1];
    return (1 - part) * speech[whole] + part * speech[(whole + 1) % speech.length];
  };
}

/** A function from the loudspeaker's next sample to that of its echo. */
function reflections() {
  const past = new Float32Array(SAMPLE_RATE);
  let now = 0;
  return (sample) => {
    now = (now + 1) % past.length;
    past[now] = sample;
    return ECHO_PATH.reduce((sum, [ms, gain]) => sum + gain * past.at(now - (ms * SAMPLE_RATE) / 1000), 0);
  };
}

/** Noise that falls by 6 dB an octave above `hz`, with the same power whatever `hz` is. */
function lowNoise(hz) {
  const pole = Math.exp((-2 * Math.PI * hz) / SAMPLE_RATE);
  let last = 0;
  return () => (last = pole * last + Math.sqrt(1 - pole * pole) * white());
}

function rms(samples) {
  return Math.sqrt(samples.reduce((sum, sample) => sum + sample * sample, 0) / samples.length);
}

/** The second-order sections of a Butterworth filter, by the bilinear transform. */
function butterworth(pass, hz, order) {
  const k = Math.tan((Math.PI * hz) / SAMPLE_RATE);
  return Array.from({ length: order / 2 }, (_, pair) => {
    const damping = 2 * Math.cos((Math.PI * (2 * pair + 1)) / (2 * order));
    const a0 = 1 + damping * k + k * k;
    const [b0, b1, b2] = (pass === "low" ? [k * k, 2 * k * k, k * k] : [1, -2, 1]).map((b) => b / a0);
    return { b0, b1, b2, a1: (2 * (k * k - 1)) / a0, a2: (1 - damping * k + k * k) / a0, z1: 0, z2: 0 };
  });
}

function cascade(sections) {
  return (sample) => sections.reduce((x, s) => {
    const y = s.b0 * x + s.z1;
    s.z1 = s.b1 * x - s.a1 * y + s.z2;
    s.z2 = s.b2 * x - s.a2 * y;
    return y;
  }, sample);
}
