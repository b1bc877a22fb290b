// The browser's microphone, unprocessed and at its native rate. The server resamples.

// Each of these would fight the front end's own normalisation.
const PROCESSING = { autoGainControl: "gain control", noiseSuppression: "noise suppression", echoCancellation: "echo cancellation" };

/** @type {Record<string, string>} */
const REFUSALS = {
  NotAllowedError: "The browser may not use it. Allow the microphone for this page, and try again.",
  NotFoundError: "None was found. Plug one in.",
  OverconstrainedError: "That device is gone. Plug it in again, or choose another.",
  NotReadableError: "It could not be opened. Another program may be using it.",
};
const REVOKED = "The permission to use it was taken away. Allow the microphone for this page, and try again.";
const UNPLUGGED = "It was unplugged, or the system took it away. Plug it in again to carry on.";

export class Microphone {
  /** @type {(samples: Float32Array, reference: Float32Array) => void} Gets each 20 ms, and what went to `loudspeaker` meanwhile. */
  onBlock = () => {};
  /** @type {(reason: string) => void} Is called when the device goes away, or its permission does. */
  onEnded = () => {};
  /** @type {AudioNode[]} Kept, or the browser would collect them. */
  #nodes = [];
  #stream;
  #track;
  #context;

  /** @param {string} [deviceId] One from `list`. */
  static async open(deviceId) {
    if (!globalThis.navigator?.mediaDevices?.getUserMedia) {
      throw new Error("Browsers allow the microphone only over HTTPS or on localhost. Serve this page with TLS, or reach it through an SSH tunnel.");
    }
    const unprocessed = Object.fromEntries(Object.keys(PROCESSING).map((name) => [name, false]));
    const audio = { ...unprocessed, ...(deviceId && { deviceId: { exact: deviceId } }) };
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

  /** Each device's id and name. A browser gives names only once it has had permission. */
  static async list() {
    const devices = (await navigator.mediaDevices?.enumerateDevices()) ?? [];
    return devices.filter(({ kind, label }) => kind === "audioinput" && label).map(({ deviceId, label }) => [deviceId, label]);
  }

  /** @private @param {MediaStream} stream */
  constructor(stream) {
    this.#stream = stream;
    [this.#track] = stream.getAudioTracks();
    this.#track.onended = async () => {
      const reason = (await isForbidden()) ? REVOKED : UNPLUGGED;
      this.onEnded(reason);
    };
    this.#context = new AudioContext(); // Firefox throws if it is asked for any rate but its own
    /** Connect what you play to this node, made in its `context`. It is heard, and is the reference for echo. */
    this.loudspeaker = new GainNode(this.#context);
    this.sampleRate = this.#context.sampleRate;
    this.deviceId = this.#track.getSettings().deviceId;
  }

  /** What the browser granted, which need not be what it was asked for. */
  get description() {
    const settings = new Map(Object.entries(this.#track.getSettings()));
    const states = Object.entries(PROCESSING).map(([name, words]) => `${words} ${settings.has(name) ? (settings.get(name) ? "on" : "off") : "unknown"}`);
    return `Browser microphone at ${this.sampleRate / 1000} kHz: ${states.join(", ")}.`;
  }

  close() {
    this.onBlock = this.onEnded = () => {};
    this.#track.stop();
    for (const node of this.#nodes) node.disconnect();
    this.#context.close();
  }

  async #connect() {
    await this.#context.audioWorklet.addModule(new URL("capture-worklet.js", import.meta.url));
    const capture = new AudioWorkletNode(this.#context, "capture", { numberOfInputs: 2, numberOfOutputs: 0, channelCount: 1, channelCountMode: "explicit" });
    capture.port.onmessage = ({ data }) => this.onBlock(data[0], data[1]);
    const input = this.#context.createMediaStreamSource(this.#stream);
    input.connect(capture);
    this.loudspeaker.connect(capture, 0, 1);
    this.loudspeaker.connect(this.#context.destination);
    this.#nodes = [input, capture, this.loudspeaker];
    this.#context.resume();
  }
}

/** False in a browser that will not say. */
async function isForbidden() {
  const name = /** @type {PermissionName} */ ("microphone");
  const permission = await navigator.permissions?.query({ name }).catch(() => null);
  return Boolean(permission && permission.state !== "granted");
}
