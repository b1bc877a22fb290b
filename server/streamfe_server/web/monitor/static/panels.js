// The figures beside the timeline.

import { fitCanvas, partNames } from "./canvas.js";
import { CLIPPED } from "./client/index.js";
import { $, clamp, element, figure, setText } from "./dom.js";
import { palette } from "./theme.js";
import { levelFraction } from "./timeline.js";

export function drawMeter(history) {
  const slots = history.recent(Math.ceil(history.frameRate / 2));
  // The bar jumps up and sinks slowly, like any level meter.
  const held = Math.max(...slots.map((slot, index) => history.levelDb[slot] - (50 * (slots.length - index)) / history.frameRate));
  const [level, floor] = $("meter").children;
  level.style.transform = `scaleX(${levelFraction(held)})`;
  floor.style.transform = `scaleX(${levelFraction(Math.min(held, history.floorDb[slots.at(-1)])) || 0})`;
  $("meter").classList.toggle("clipping", slots.some((slot) => history.flags[slot] & CLIPPED));
}

export function showSignal({ levelDb, floorDb, snrDb, echo }) {
  setText($("delay-value"), figure(echo?.delay_ms));
  setText($("removed-value"), figure(echo?.removed_db));
  setText($("level-value"), figure(levelDb));
  setText($("floor-value"), figure(floorDb));
  setText($("snr-value"), figure(snrDb));
}

/** The words that depend on the front end. An energy detector finds sound, not speech. */
export function showFrontEnd({ stream, isCleaned }, knowsInput) {
  const anySound = stream?.config.detector === "energy";
  setText($("probability-name"), anySound ? "sound" : "speech");
  setText($("key-speech"), anySound ? "sound" : "utterance");
  setText($("snr-name"), anySound ? "Sound SNR" : "Speech SNR");
  $("probability-figure").title = anySound ? "Whether there is any sound above the noise floor" : "The probability of speech, from 0 to 1";
  setText($("heard-caption"), `mel bands ${isCleaned ? "after cleaning" : "as heard"}, kHz`);
  setText($("dimension"), stream ? `${stream.dim} values a frame,` : "");
  $("key-input").hidden = !(isCleaned && knowsInput);
  $("echo-figures").hidden = (stream?.config.echo ?? "none") === "none";
}

export function showEnvironments({ choices, distortions, count, frameRate }, compensation) {
  const [chosen, ...earlier] = choices;
  setText($("chosen"), chosen?.name ?? (count ? "none" : "–"));
  const story = chosen && [
    `For ${duration(chosen.frames / frameRate)}.`,
    ...(earlier.length ? [`Earlier: ${earlier.map(({ name, frames }) => `${name} (${duration(frames / frameRate)})`).join(", ")}.`] : []),
  ];
  const without = compensation === "none" ? "Compensation is off." : `Compensation “${compensation}” chooses no environment.`;
  setText($("earlier"), story?.join(" ") ?? (count ? without : ""));

  const ranked = Object.entries(distortions).sort(([, a], [, b]) => a - b);
  const list = $("ranking");
  while (list.children.length > ranked.length) list.lastChild.remove();
  while (list.children.length < ranked.length) {
    list.appendChild(element("li")).append(element("span"), element("i"), element("data"));
  }
  const worst = ranked.at(-1)?.[1];
  ranked.forEach(([name, distortion], place) => {
    const item = list.children[place];
    const [label, bar, value] = item.children;
    item.ariaCurrent = String(name === chosen?.name);
    setText(label, name);
    setText(value, figure(distortion, worst < 100 ? 2 : 0));
    bar.style.width = `${100 * (clamp(distortion / worst, 0, 1) || 0)}%`;
  });
}

export function showHealth({ frameRate, latencyMs, losses }) {
  const total = Object.values(losses).reduce((sum, count) => sum + count, 0);
  setText($("rate-value"), figure(frameRate));
  setText($("latency-value"), figure(latencyMs));
  setText($("lost-value"), total ? String(total) : "none");
  setText($("lost-unit"), total ? (total > 1 ? "times" : "time") : "");
  $("lost-value").parentNode.title = Object.entries(losses).map(([why, count]) => `${count} × ${why}`).join("\n");
}

export function showAdvice({ tone, title, text, canRetry }) {
  const [heading, words, retry] = $("advice").children;
  $("advice").dataset.tone = tone;
  setText(heading, title);
  setText(words, text);
  retry.hidden = !canRetry;
}

/** Bars in the features' own units. Each part has a scale of its own, written under it. */
export function drawVector(history) {
  const { features, dim, parts, mean, variance } = history;
  const [slot] = history.recent(1);
  const { context, width, height } = fitCanvas($("vector"));
  if (slot === undefined) return;
  const colours = palette();
  const [gap, middle, size] = [12, (height - 18) / 2, dim / parts];
  const partWidth = (width - gap * (parts - 1)) / parts;
  const step = partWidth / size;
  partNames(parts).forEach((name, part) => {
    const left = part * (partWidth + gap);
    const indices = Array.from({ length: size }, (_, i) => part * size + i);
    const limit = roundUp(Math.max(...indices.map((i) => Math.abs(mean[i]) + 1.5 * Math.sqrt(variance[i]))));
    context.fillStyle = colours.line;
    context.fillRect(left, middle - 0.5, partWidth, 1);
    context.fillStyle = colours.accent;
    indices.forEach((i, place) => {
      const length = middle * clamp(features[slot * dim + i] / limit, -1, 1);
      context.fillRect(left + (place + 0.15) * step, middle, 0.7 * step, -length);
    });
    context.fillStyle = colours.soft;
    context.textAlign = "center";
    context.fillText(`${name}  ±${limit}`, left + partWidth / 2, height - 2);
  });
}

/** The next of 1, 2, 5, 10, ... */
function roundUp(value) {
  const decade = 10 ** Math.floor(Math.log10(Math.max(value, 1e-3)));
  return Number(([1, 2, 5, 10].find((step) => step * decade >= value) * decade).toPrecision(1));
}

function duration(seconds) {
  if (seconds < 100) return `${Math.ceil(seconds)}\u00a0s`;
  return seconds < 6000 ? `${Math.round(seconds / 60)}\u00a0min` : `${Math.round(seconds / 3600)}\u00a0h`;
}
