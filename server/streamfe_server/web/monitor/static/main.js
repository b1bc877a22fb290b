// Starts the page, and redraws it: the plots as frames arrive, words and figures at a reading pace.

import { advice, measure } from "./advice.js";
import { get } from "./api.js";
import { $, element, setText } from "./dom.js";
import { Feed } from "./feed.js";
import { UTTERANCE_S } from "./link.js";
import { toNpy } from "./npy.js";
import { drawMeter, drawVector, showAdvice, showEnvironments, showFrontEnd, showHealth, showSignal } from "./panels.js";
import { Sources } from "./sources.js";
import { toggleTheme, watchTheme } from "./theme.js";
import { drawTimeline } from "./timeline.js";

const DRAW_MS = 30;
const READ_MS = 400;
const SILENT_MS = 6000;
const LOSS_SHOWN_MS = 5000;
const STATUS = { connecting: "Connecting", live: "Live", waiting: "Waiting", ended: "Ended", offline: "Not connected", refused: "Refused", idle: "Idle" };
const OFFLINE = advice("bad", "The server cannot be reached.", "Trying again every few seconds.");

let sources = { feed: new Feed(), link: { state: "connecting" } }; // until the server has answered
let frozen = null; // the history as it was when paused
let frozenLink = null; // choosing another source or front end ends the pause
let drawn = { time: 0 };
let shownStream = null;
const shown = () => frozen ?? sources.feed.history;

function draw(time) {
  requestAnimationFrame(draw);
  const history = shown();
  if (time - drawn.time < DRAW_MS || (history === drawn.history && history.count === drawn.count)) return;
  drawn = { time, history, count: history.count };
  drawTimeline(history);
  drawMeter(history);
}

function redraw() {
  drawn = { time: 0 };
}

function report() {
  const { feed, link, input } = sources;
  if (frozen && link !== frozenLink) freeze(false);
  const state = link?.state ?? "idle";
  const paused = frozen && state === "live";
  $("status").dataset.state = paused ? "paused" : state;
  setText($("status"), paused ? "Paused" : STATUS[state]);
  const flowing = ["live", "connecting"].includes(state) && !feed.sourceTrouble;
  document.querySelector("main").classList.toggle("stale", !frozen && !flowing);
  $("download").disabled = shown().count === shown().first;
  if (feed.stream !== shownStream) sources.showOptions();
  shownStream = feed.stream;

  showAdvice(linkAdvice() ?? shown().advice ?? advice("plain", "Listening."));
  showSignal(measure(shown()));
  drawVector(shown());
  if (frozen) return;
  showFrontEnd(feed, Boolean(input));
  showEnvironments(feed.history, feed.stream?.config.compensation);
  showHealth(feed.health);
  setText($("about"), [
    input?.description ?? (feed.stream && describePublisher(feed.stream)),
    feed.stream?.config.cmn_variance ? "Its variance is normalised, so the second spectrum is not in true decibels." : "",
    feed.stream?.config.detector === "energy" ? "Its detector takes any sound for speech." : "",
    link?.holdsFrames ? `This setting needs whole utterances, so frames come every ${UTTERANCE_S} s.` : "",
  ].filter(Boolean).join(" "));
}

function describePublisher({ device, sample_rate: rate }) {
  return `Published at ${rate / 1000} kHz${device ? ` from the microphone “${device}”` : ""}.`;
}

/** Anything wrong on the way here comes before what is wrong with the audio. */
function linkAdvice() {
  const { feed, link, trouble } = sources;
  const now = performance.now();
  if (!link) return trouble;
  if (link.state === "connecting") return advice("plain", "Connecting.");
  if (link.state === "offline") return OFFLINE;
  if (link.state === "refused") return advice("bad", "Refused.", link.reason);
  if (link.state === "waiting") return advice("warn", "Waiting.", link.reason);
  if (link.state === "ended") return advice("plain", "The stream has ended.", link.reason);
  if (feed.sourceTrouble) return advice("bad", "No audio.", feed.sourceTrouble);
  if (now - feed.lastArrival > SILENT_MS) return advice("warn", "No frames are arriving.", "The stream is open, but its source sends nothing.");
  if (now - feed.lastLoss?.time < LOSS_SHOWN_MS) return advice("warn", "Some audio was lost.", feed.lastLoss.message);
  return sources.input?.warning;
}

function togglePause() {
  report();
  freeze(!frozen);
  report();
}

function freeze(wanted) {
  frozenLink = sources.link;
  frozen = wanted ? sources.feed.history.copy() : null;
  setText($("pause"), wanted ? "Resume" : "Pause");
}

function download() {
  const url = URL.createObjectURL(toNpy(shown()));
  Object.assign(element("a"), { href: url, download: "features.npy" }).click();
  setTimeout(() => URL.revokeObjectURL(url), 10_000);
}

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || event.repeat) return;
  if (event.target.closest("dialog")) return;
  if (event.key === " " && event.target.closest("button, select, input[type=checkbox]")) return; // it works them
  const side = (value) => document.querySelector(`[name=listen][value=${value}]`);
  const listen = (value) => side(side(value).checked ? "off" : value);
  const target = { " ": $("pause"), d: $("download"), t: $("theme"), b: listen("before"), a: listen("after"), ...Object.fromEntries(
    [...document.getElementsByName("source")].map((radio, index) => [index + 1, radio]),
  ) }[event.key.toLowerCase()];
  if (!target) return;
  event.preventDefault(); // or a focused list would jump to an entry that begins with the key
  if (target.type === "radio") target.focus();
  target.click();
}

function acceptDrops() {
  const showTarget = (event) => {
    event.preventDefault();
    document.body.classList.toggle("dropping", event.type === "dragover" && event.dataTransfer.types.includes("Files"));
  };
  for (const type of ["dragover", "dragleave", "drop"]) addEventListener(type, showTarget);
  addEventListener("drop", (event) => sources.play(event.dataTransfer.files[0]));
}

async function catalogue() {
  for (;;) {
    try {
      return await get("v1/presets");
    } catch {
      sources.link.state = "offline";
      await new Promise((resolve) => setTimeout(resolve, 2000));
    }
  }
}

$("pause").addEventListener("click", togglePause);
$("download").addEventListener("click", download);
$("theme").addEventListener("click", toggleTheme);
addEventListener("keydown", onKey);
watchTheme(redraw);
new ResizeObserver(redraw).observe($("timeline"));
requestAnimationFrame(draw);
setInterval(report, READ_MS);

sources = new Sources(await catalogue());
sources.trouble = advice("plain", "Starting.");
$("front-end").addEventListener("change", report);
acceptDrops();
sources.start();
