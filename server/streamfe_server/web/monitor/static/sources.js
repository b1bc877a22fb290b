// The four sources and their controls. One at a time feeds `this.feed`, through `this.link`.

import { advice } from "./advice.js";
import { clockOffset, get } from "./api.js";
import { Microphone } from "./client/index.js";
import { $, setOptions } from "./dom.js";
import { Feed } from "./feed.js";
import { Subscription, Upload } from "./link.js";
import { Options } from "./options.js";
import { checkSize, decode, Player } from "./player.js";
import { NOISES, simulate } from "./simulation.js";

const POLL_MS = 2000;
const TITLES = {
  sample: "The sample cannot be played.",
  microphone: "No microphone.",
  file: "That file cannot be played.",
  stream: "The stream cannot be reached.",
};

export class Sources {
  kind = null;
  feed = new Feed();
  link = null;
  input = null; // a Player or a Microphone
  trouble = null; // advice on why there is no link
  #options;
  #streams = [];
  #watched = new URLSearchParams(location.search).get("stream");
  #file = null;
  #turn = 0; // a source that opens after a later choice is dropped

  constructor(catalogue) {
    this.#options = new Options(catalogue, () => this.#upload());
    setOptions($("noise"), ["none", ...Object.keys(NOISES)]);
    const on = (id, handler) => $(id).addEventListener("change", handler);
    for (const radio of document.getElementsByName("source")) radio.addEventListener("click", () => this.choose(radio.value));
    for (const id of ["noise", "noise-snr", "telephone"]) on(id, () => this.#simulate());
    on("listen", () => this.input?.listen?.($("listen").checked));
    on("device", () => this.choose("microphone"));
    on("stream", () => this.#watch($("stream").value));
    on("file", () => this.play($("file").files[0]));
    $("choose").addEventListener("click", () => $("file").click());
    navigator.mediaDevices?.addEventListener("devicechange", () => {
      if (this.kind === "microphone" && !this.input) this.choose("microphone");
    });
  }

  /** Starts with the stream in the address, or the server's microphone, or the sample. */
  async start() {
    await this.#poll();
    if (this.#watched ?? this.#streams.includes("mic")) this.#watch(this.#watched ?? "mic");
    else this.choose("sample");
  }

  play(file) {
    if (!file) return;
    this.#file = file;
    $("file").value = ""; // so that the same file can be chosen again
    this.choose("file");
  }

  async choose(kind) {
    const turn = ++this.#turn;
    this.#stop(advice("plain", "Starting.", kind === "microphone" ? "The browser may ask for your permission." : ""));
    Object.assign(this, { kind, feed: new Feed() });
    document.querySelector(`[name=source][value=${kind}]`).checked = true;
    for (const node of document.querySelectorAll("[data-sources]")) node.hidden = !node.dataset.sources.includes(kind);
    this.showOptions();
    try {
      await (kind === "stream" ? this.#subscribe(turn) : this.#send(kind, turn));
    } catch (error) {
      if (turn === this.#turn) this.#stop(advice("bad", TITLES[kind], error.message));
    }
  }

  showOptions() {
    this.#options.learnEnvironments(this.feed.stream?.environments ?? []);
    if (this.kind === "stream") this.#options.lock(this.feed.stream);
    else this.#options.edit();
  }

  #watch(name) {
    this.#watched = name;
    this.choose("stream");
  }

  async #subscribe(turn) {
    this.#watched ??= this.#streams[0] ?? null;
    this.#listStreams();
    if (this.#watched === null) {
      this.trouble = advice("plain", "No stream is published.", "Start the server with --mic, or send audio with “streamfe stream --name”.");
      return;
    }
    const offset = await clockOffset().catch(() => 0);
    if (turn === this.#turn) this.link = new Subscription(this.#watched, offset, this.feed);
  }

  async #send(kind, turn) {
    if (kind === "file" && !this.#file) {
      this.trouble = advice("plain", "Choose an audio file,", "or drop one on the page.");
      return;
    }
    const input = await this.#open(kind);
    if (turn !== this.#turn) return input.close();
    this.input = input;
    input.onBlock = (block) => this.link.send(block);
    input.onEnded = () => this.#stop(advice("bad", "The microphone has gone.", "Plug it in again to carry on."));
    input.listen?.($("listen").checked);
    this.#simulate();
    this.#upload();
    if (kind === "microphone") setOptions($("device"), await Microphone.list(), input.deviceId);
  }

  async #open(kind) {
    if (kind === "microphone") {
      return Microphone.open($("device").value).catch(async (error) => {
        setOptions($("device"), await Microphone.list());
        throw error;
      });
    }
    if (kind === "file") {
      const file = this.#file;
      await checkSize(file);
      return new Player(await decode(file), `${file.name}, in a loop.`);
    }
    const response = await fetch("monitor/sample.flac");
    return new Player(await decode(await response.blob()), "A synthesised voice; the noise is simulated.");
  }

  #upload() {
    if (!this.input) return;
    this.link?.close();
    if (this.kind === "sample") this.input.rewind(); // each front end hears the same opening
    this.link = new Upload(this.input.sampleRate, this.#options.query, this.feed);
  }

  #simulate() {
    const settings = { noise: $("noise").value, snrDb: Number($("noise-snr").value), telephone: $("telephone").checked };
    $("noise-snr").disabled = settings.noise === "none";
    if (this.kind === "sample" && this.input) this.input.effect = simulate(this.input.samples, settings);
  }

  #stop(trouble) {
    this.input?.close();
    this.link?.close();
    Object.assign(this, { input: null, link: null, trouble });
  }

  /** Keeps the list of streams fresh, and notices a server that has vanished without a close. */
  async #poll() {
    try {
      this.#streams = (await get("v1/streams")).streams.map(({ name }) => name);
      this.#listStreams();
      if (this.kind === "stream" && this.#watched === null && this.#streams.length) this.choose("stream");
    } catch {
      if (performance.now() - this.feed.lastArrival > 2 * POLL_MS) this.link?.drop();
    }
    setTimeout(() => this.#poll(), POLL_MS);
  }

  #listStreams() {
    const names = new Set([...this.#streams, this.#watched ?? []].flat());
    setOptions($("stream"), names.size ? [...names].sort() : [["", "none"]], this.#watched);
    $("stream").disabled = !names.size;
  }
}
