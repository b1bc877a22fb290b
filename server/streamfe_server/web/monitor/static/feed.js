// All that is known of the stream being watched.

import { LOST } from "./client/index.js";
import { History } from "./history.js";

const MEASURED_MS = 5000; // a little over the longest time between two batches of frames
const CAUSES = { audio_lost: "lost at the source", slow_subscriber: "this page fell behind", interrupted: "connection lost" };

export class Feed {
  history = new History(0, 1, [], 100);
  stream = null; // the `ready` message
  losses = {}; // cause -> count
  lastLoss = null; // { message, time }
  sourceTrouble = null;
  lastArrival = performance.now();
  #arrivals = [];
  #fresh = false;
  #markLoss = false;

  /** Whether the stream's audio is cleaned before its features are made. */
  get isCleaned() {
    return ["echo", "denoise"].some((name) => (this.stream?.config[name] ?? "none") !== "none");
  }

  ready(message) {
    this.stream = message;
    this.sourceTrouble = null;
    this.lastArrival = performance.now();
    this.#arrivals = [];
    this.#fresh = true;
  }

  frames(rows, trace, latencyMs) {
    if (this.#fresh) {
      if (!trace) return; // frames made before the server knew that they were being watched
      const { dim, config, frame_rate: frameRate } = this.stream;
      const shape = [dim, config.stack_frames > 1 ? 1 : config.deltas + 1, trace.bands_hz, frameRate];
      if (this.history.fits(...shape)) this.history.restart();
      else this.history = new History(...shape);
      this.#fresh = false;
    }
    if (this.#markLoss) rows[0].flags |= LOST;
    this.#markLoss = false;
    for (const row of rows) this.history.append(row, this.stream.environments[row.environment] ?? null);
    if (trace) Object.assign(this.history, { distortions: trace.distortions, advice: trace.advice, speechSnrDb: trace.speech_snr_db });

    const time = (this.lastArrival = performance.now());
    this.sourceTrouble = null;
    this.#arrivals.push({ time, count: rows.length, latencyMs });
    while (this.#arrivals[0].time < time - MEASURED_MS) this.#arrivals.shift();
  }

  notice(item) {
    const { type, state, cause, message } = item;
    if (type === "echo") this.history.echo = item;
    else if (type === "gap") this.lose(CAUSES[cause] ?? "lost", message);
    else if (type === "source") this.sourceTrouble = state === "lost" ? message : null;
  }

  lose(cause, message) {
    this.losses[cause] = (this.losses[cause] ?? 0) + 1;
    this.lastLoss = { message, time: performance.now() };
    this.#markLoss = true;
  }

  get health() {
    const [first, ...later] = this.#arrivals;
    if (!later.length) return { losses: this.losses };
    if (performance.now() - this.lastArrival > MEASURED_MS) return { frameRate: 0, losses: this.losses };
    const frames = later.reduce((sum, { count }) => sum + count, 0);
    const latencies = later.map(({ latencyMs }) => latencyMs).sort((a, b) => a - b);
    return {
      frameRate: (1000 * frames) / (this.lastArrival - first.time),
      latencyMs: latencies[latencies.length >> 1],
      losses: this.losses,
    };
  }
}
