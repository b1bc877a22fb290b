// Runs on the audio thread: gathers blocks of 20 ms of the microphone (the first input) and of what
// is played meanwhile (the second). One clock drives both, so they stay in step.

class Capture extends AudioWorkletProcessor {
  heard = new Float32Array(Math.round(sampleRate / 50));
  played = new Float32Array(this.heard.length);
  filled = 0;

  process([[heard = []], [played]]) {
    for (let i = 0; i < heard.length; i++) {
      this.heard[this.filled] = heard[i];
      this.played[this.filled] = played?.[i] ?? 0;
      if (++this.filled === this.heard.length) {
        this.port.postMessage([this.heard, this.played]);
        this.filled = 0;
      }
    }
    return true;
  }
}

registerProcessor("capture", Capture);
