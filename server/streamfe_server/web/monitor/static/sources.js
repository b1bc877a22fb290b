// The four sources and their controls. One at a time feeds `this.feed`, through `this.link`.

import { advice } from "./advice.js";
import { clockOffset, get } from "./api.js";
import { Microphone } from "./client/index.js";
import { $, setOptions } from "./dom.js";
import { Feed } from "./feed.js";
import { showFleet } from "./fleet.js";
import { Subscription, Upload } from "./link.js";
import { Listener } from "./listener.js";
import { Options } from "./options.js";
import { checkSize, decode, Player } from "./player.js";
import { NOISES, simulate } from "./simulation.js";

const POLL_MS = 2000;
const CANCELLED = advice("warn", "The channels cancel each other.", "One of them is inverted, so only the first is played.");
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
  #listener = new Listener();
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
    on("simulated-echo", () => {
      this.#simulate();
      if ($("simulated-echo").checked) this.#options.set("echo", "cancel");
    });
    on("voice", () => this.#playVoice());
    $("retry").addEventListener("click", () => this.choose(this.kind));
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
    this.#showInAddress();
    try {
      await (kind === "stream" ? this.#subscribe(turn) : this.#send(kind, turn));
    } catch (error) {
      if (turn === this.#turn) this.#stop({ ...advice("bad", TITLES[kind], error.message), canRetry: kind !== "file" });
    }
  }

  showOptions() {
    this.#options.learnEnvironments(this.feed.stream?.environments ?? []);
    if (this.kind === "stream") this.#options.lock(this.feed.stream);
    else this.#options.edit();
    const isPublished = this.kind === "stream";
    this.#listener.offer({ before: !isPublished, after: !isPublished || Boolean(this.feed.stream?.audio_rate) });
  }

  /** So that a reload or a copied link shows the same stream. */
  #showInAddress() {
    const url = new URL(location.href);
    if (this.kind === "stream" && this.#watched !== null) url.searchParams.set("stream", this.#watched);
    else url.searchParams.delete("stream");
    history.replaceState(null, "", url);
  }

  #watch(name) {
    this.#watched = name;
    this.choose("stream");
  }

  async #subscribe(turn) {
    this.#watched ??= this.#streams[0] ?? null;
    this.#listStreams();
    this.#showInAddress();
    if (this.#watched === null) {
      this.trouble = advice("plain", "No stream is published.", "Start the server with --mic, or send audio with “streamfe stream --name”.");
      return;
    }
    const offset = await clockOffset().catch(() => 0);
    if (turn === this.#turn) this.#use(new Subscription(this.#watched, offset, this.feed));
  }

  async #send(kind, turn) {
    if (kind === "file" && !this.#file) {
      this.trouble = advice("plain", "Choose an audio file,", "or drop one on the page.");
      return;
    }
    const input = await this.#open(kind);
    if (turn !== this.#turn) return input.close();
    this.input = input;
    input.onBlock = (block, reference) => this.link.send(block, reference);
    input.onEnded = (reason) => this.#stop({ ...advice("bad", "The microphone has gone.", reason), canRetry: true });
    if (kind === "microphone") this.#listener.attach(input);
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
      const { samples, cancel } = await decode(file);
      return Object.assign(new Player(samples, `${file.name}, in a loop.`), { warning: cancel ? CANCELLED : null });
    }
    return new Player(await sample(), "A synthesised voice; noise and echo are simulated.");
  }

  #upload() {
    if (!this.input) return;
    this.link?.close();
    if (this.kind === "sample") this.input.rewind(); // each front end hears the same opening
    this.#use(new Upload(this.input.sampleRate, this.#options.query, this.feed));
  }

  #use(link) {
    this.link = link;
    this.#listener.forget();
    link.onAudio = (stretch) => this.#listener.take(stretch);
  }

  async #playVoice() {
    const samples = await sample().catch(() => null);
    const wanted = $("voice").checked && this.input?.loudspeaker && samples;
    $("voice").checked = Boolean(wanted);
    this.#listener.playVoice(wanted || null);
    if (wanted) this.#options.set("echo", "cancel");
  }

  #simulate() {
    const settings = { noise: $("noise").value, snrDb: Number($("noise-snr").value), telephone: $("telephone").checked, echo: $("simulated-echo").checked };
    $("noise-snr").disabled = settings.noise === "none";
    if (this.kind === "sample" && this.input) this.input.effect = simulate(this.input.samples, settings);
  }

  #stop(trouble) {
    this.#listener.attach(null);
    this.input?.close();
    this.link?.close();
    Object.assign(this, { input: null, link: null, trouble });
  }

  /** Keeps the list of streams fresh, and notices a server that has vanished without a close. */
  async #poll() {
    try {
      const { streams } = await get("v1/streams?quality=1");
      this.#streams = streams.map(({ name }) => name);
      showFleet(streams, this.kind === "stream" ? this.#watched : null, (name) => this.#watch(name));
      this.#listStreams();
      if (this.kind === "stream" && this.#watched === null && this.#streams.length) this.choose("stream");
    } catch {
      showFleet([]);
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

async function sample() {
  const response = await fetch("monitor/sample.flac");
  return (await decode(await response.blob())).samples;
}
