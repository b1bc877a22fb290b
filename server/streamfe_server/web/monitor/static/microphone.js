// The browser's own microphone, unprocessed and at its native rate. The server resamples.

// Each of these would fight the front end's own normalisation.
const PROCESSING = { autoGainControl: "gain control", noiseSuppression: "noise suppression", echoCancellation: "echo cancellation" };

const REFUSALS = {
  NotAllowedError: "The browser may not use it. Allow the microphone for this page, then choose Microphone again.",
  NotFoundError: "None was found. Plug one in, or choose Sample.",
  OverconstrainedError: "That device is gone. Plug it in again, or choose another.",
  NotReadableError: "It could not be opened. Another program may be using it.",
};

export class Microphone {
  onBlock = () => {};
  onEnded = () => {};

  static async open(deviceId) {
    if (!navigator.mediaDevices?.getUserMedia) {
      throw new Error("Browsers allow the microphone only over HTTPS or on localhost. Serve this page with TLS, or reach it through an SSH tunnel.");
    }
    const audio = Object.fromEntries(Object.keys(PROCESSING).map((name) => [name, false]));
    if (deviceId) audio.deviceId = { exact: deviceId };
    const stream = await navigator.mediaDevices.getUserMedia({ audio }).catch((error) => {
      throw new Error(REFUSALS[error.name] ?? error.message);
    });
    const microphone = new Microphone(stream);
    await microphone.#connect().catch((error) => {
      microphone.close();
      throw error;
    });
    return microphone;
  }

  static async list() {
    const devices = (await navigator.mediaDevices?.enumerateDevices()) ?? [];
    return devices.filter(({ kind, label }) => kind === "audioinput" && label).map(({ deviceId, label }) => [deviceId, label]);
  }

  constructor(stream) {
    this.stream = stream;
    [this.track] = stream.getAudioTracks();
    this.track.onended = () => this.onEnded();
    this.context = new AudioContext(); // Firefox throws if it is asked for any rate but its own
    this.sampleRate = this.context.sampleRate;
    this.deviceId = this.track.getSettings().deviceId;
  }

  /** What the browser granted, which need not be what it was asked for. */
  get description() {
    const settings = this.track.getSettings();
    const state = (name) => ({ true: "on", false: "off" })[settings[name]] ?? "unknown";
    const states = Object.entries(PROCESSING).map(([name, words]) => `${words} ${state(name)}`);
    return `Browser microphone at ${this.sampleRate / 1000} kHz: ${states.join(", ")}.`;
  }

  close() {
    this.onBlock = this.onEnded = () => {};
    this.track.stop();
    this.context.close();
  }

  async #connect() {
    await this.context.audioWorklet.addModule(new URL("capture-worklet.js", import.meta.url));
    const mono = { numberOfOutputs: 0, channelCount: 1, channelCountMode: "explicit" };
    this.capture = new AudioWorkletNode(this.context, "capture", mono);
    this.capture.port.onmessage = ({ data }) => this.onBlock(data);
    this.input = this.context.createMediaStreamSource(this.stream);
    this.input.connect(this.capture);
    this.context.resume();
  }
}
