// Listening to the audio before and after cleaning, and the voice that makes an echo.
//
// A recording or a stream is heard as it goes by. A microphone would howl, so its last few seconds
// are replayed in a loop instead.

import { $, setText } from "./dom.js";
import { SAMPLE_RATE } from "./player.js";

const REPLAY_S = 6;
const HEADROOM_S = 0.15; // for audio that arrives unevenly
const MAX_AHEAD_S = 5;

export class Listener {
  side = "off"; // or "before" or "after"
  #microphone = null;
  #voice = null; // its samples, while it is wanted
  #recent = []; // stretches, each with `before` and `after`
  #replayBegan = null; // so that a change of side goes on from the same moment
  #looping = null; // the voice or the replay
  #context = null; // for audio that is heard as it goes by
  #due = 0;

  constructor() {
    for (const radio of document.getElementsByName("listen")) radio.addEventListener("click", () => this.#choose(radio.value));
  }

  /** A new source. `microphone` is null for any other. */
  attach(microphone) {
    this.#voice = null;
    if (microphone || this.#microphone) this.#choose("off");
    this.#microphone = microphone;
    this.forget();
    $("voice").checked = false;
    setText($("listen-label"), microphone ? `Replay the last ${REPLAY_S} s` : "Listen");
  }

  /** The audio so far is another front end's. */
  forget() {
    if (this.#replayBegan) this.#choose("off");
    this.#recent = [];
  }

  /** Which sides the source has. */
  offer(sides) {
    for (const radio of document.getElementsByName("listen")) radio.disabled = sides[radio.value] === false;
    if (sides[this.side] === false) this.#choose("off");
  }

  /** Through the loudspeaker, in a loop. Null stops it. */
  playVoice(samples) {
    this.#voice = samples;
    this.#choose("off");
  }

  take(stretch) {
    if (!this.#microphone) return stretch[this.side] && this.#playNext(stretch[this.side]);
    if (this.#replayBegan) return;
    this.#recent.push(stretch);
    let seconds = this.#recent.reduce((sum, { after }) => sum + duration(after), 0);
    while (seconds > REPLAY_S) seconds -= duration(this.#recent.shift().after);
  }

  #choose(side) {
    this.side = side;
    document.querySelector(`[name=listen][value=${side}]`).checked = true;
    this.#looping?.stop();
    this.#looping = null;
    if (side === "off") {
      this.#context?.close();
      this.#context = this.#replayBegan = null;
      if (this.#voice) this.#loop({ samples: this.#voice, rate: SAMPLE_RATE });
    } else if (this.#microphone && this.#recent.length) {
      this.#replayBegan ??= performance.now();
      const parts = this.#recent.map((stretch) => stretch[side]);
      const samples = Float32Array.from(parts.flatMap((part) => [...part.samples]));
      this.#loop({ samples, rate: parts[0].rate }, (performance.now() - this.#replayBegan) / 1000);
    }
  }

  #loop(audio, elapsedS = 0) {
    const loudspeaker = this.#microphone?.loudspeaker;
    if (!loudspeaker) return;
    this.#looping = Object.assign(source(audio, loudspeaker), { loop: true });
    this.#looping.start(0, elapsedS % duration(audio));
  }

  #playNext(audio) {
    if (this.#context?.sampleRate !== audio.rate) {
      // At any other rate, each stretch would be resampled by itself, with a click at every join.
      this.#context?.close();
      [this.#context, this.#due] = [new AudioContext({ sampleRate: audio.rate }), 0];
    }
    const now = this.#context.currentTime;
    if (this.#context.state !== "running" || this.#due > now + MAX_AHEAD_S || !audio.samples.length) return;
    if (this.#due <= now) this.#due = Math.round((now + HEADROOM_S) * audio.rate) / audio.rate;
    source(audio, this.#context.destination).start(this.#due);
    this.#due += duration(audio);
  }
}

const duration = ({ samples, rate }) => samples.length / rate;

function source({ samples, rate }, destination) {
  const buffer = new AudioBuffer({ length: samples.length, sampleRate: rate });
  buffer.copyToChannel(samples, 0);
  const node = new AudioBufferSourceNode(destination.context, { buffer });
  node.connect(destination);
  return node;
}
