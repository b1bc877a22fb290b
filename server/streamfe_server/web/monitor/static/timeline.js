// The plots that scroll. Each is drawn afresh from the history, so pausing and themes cost nothing.

import { fitCanvas, partNames } from "./canvas.js";
import { CLIPPED, LOST, SPEECH } from "./client/index.js";
import { $, clamp, element, figure, setText } from "./dom.js";
import { CAPACITY } from "./history.js";
import { palette } from "./theme.js";

const LEVEL_RANGE_DB = [-90, 0];
const SPECTRUM_RANGE_DB = [-70, -10];
const SCORE_RANGE = [-3, 3];
const FEATURE_ROWS = 160; // pixel rows to aim for, so that stretching does not blur the features
const narrow = matchMedia("(max-width: 600px)");
const images = new WeakMap();
let labelled = {};

export function drawTimeline(history) {
  const colours = palette();
  const columns = Math.min(CAPACITY, Math.round((narrow.matches ? 5 : 10) * history.frameRate));
  const slots = history.recent(columns);
  const bands = history.bandsHz.length;
  if (labelled.bandsHz !== history.bandsHz || labelled.columns !== columns || labelled.colours !== colours) {
    labelled = { bandsHz: history.bandsHz, columns, colours };
    label(history, columns, colours);
  }
  const spectrum = { rows: [...Array(bands).keys()].reverse(), range: SPECTRUM_RANGE_DB, map: colours.spectrum };
  const features = { rows: featureRows(history), range: SCORE_RANGE, map: colours.features };
  drawHeatmap($("heard"), history.heard, bands, slots, columns, spectrum);
  drawHeatmap($("delivered"), history.delivered, bands, slots, columns, spectrum);
  drawHeatmap($("features"), history.scores, history.dim, slots, columns, features);
  drawLevel(history, slots, columns, colours);
  drawProbability(history, slots, columns, colours);
  drawChoices(history, slots, columns, colours);
}

/** One pixel a frame, stretched by CSS. `rows` names the value behind each pixel row, or is -1. */
function drawHeatmap(canvas, values, width, slots, columns, { rows, range: [low, high], map }) {
  if (!rows.length) return canvas.getContext("2d").reset();
  let image = images.get(canvas);
  if (image?.width !== columns || image.height !== rows.length) {
    images.set(canvas, (image = new ImageData(columns, rows.length)));
    Object.assign(canvas, { width: columns, height: rows.length });
  }
  const pixels = new Uint32Array(image.data.buffer).fill(0);
  const shades = 255 / (high - low);
  rows.forEach((row, y) => {
    if (row < 0) return;
    if (row === rows[y - 1]) return pixels.copyWithin(y * columns, (y - 1) * columns, y * columns);
    const left = (y + 1) * columns - slots.length;
    for (let x = 0; x < slots.length; x++) {
      pixels[left + x] = map.pixels[clamp((values[slots[x] * width + row] - low) * shades, 0, 255) | 0];
    }
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
}

/** Static features on top, then Δ and ΔΔ, each with its first coefficient at the bottom. */
function featureRows({ dim, parts }) {
  const size = dim / parts;
  const height = Math.max(1, Math.floor(FEATURE_ROWS / dim));
  const rows = [];
  for (let part = 0; part < parts; part++) {
    if (part) rows.push(...Array(5).fill(-1));
    for (let i = size - 1; i >= 0; i--) rows.push(...Array(height).fill(part * size + i));
  }
  return rows;
}

function drawLevel(history, slots, columns, colours) {
  const { context, width, height } = fitCanvas($("level"));
  const step = width / columns;
  const x = (index) => (columns - slots.length + index) * step;
  const y = (db) => height * (1 - fraction(db, LEVEL_RANGE_DB));
  const mark = (flag, colour, depth, leastWidth) => {
    context.fillStyle = colour;
    for (const { value, from, to } of runs(slots, (slot) => history.flags[slot] & flag)) {
      if (value) context.fillRect(x(from), 0, Math.max(leastWidth, x(to) - x(from)), depth);
    }
  };
  const curve = (values) => {
    const path = new Path2D();
    slots.forEach((slot, index) => path[Number.isNaN(values[slots[index - 1]]) ? "moveTo" : "lineTo"](x(index + 0.5), y(values[slot])));
    return path;
  };
  mark(SPEECH, colours.tint, height, 0);
  context.lineJoin = "bevel";
  context.strokeStyle = colours.input;
  context.stroke(curve(history.inputDb));
  context.strokeStyle = colours.accent;
  context.stroke(curve(history.levelDb));
  context.strokeStyle = colours.soft;
  context.setLineDash([3, 3]);
  context.stroke(curve(history.floorDb));
  mark(CLIPPED, colours.bad, 4, 2);
  mark(LOST, colours.warn, height, 2);
}

function drawProbability(history, slots, columns, colours) {
  const { context, width, height } = fitCanvas($("probability"));
  const x = (index) => ((columns - slots.length + index) * width) / columns;
  const area = new Path2D();
  area.moveTo(x(0), height);
  slots.forEach((slot, index) => area.lineTo(x(index + 0.5), height * (1 - history.probability[slot])));
  area.lineTo(width, height);
  context.fillStyle = colours.accent;
  context.globalAlpha = 0.7;
  context.fill(area);
}

function drawChoices(history, slots, columns, colours) {
  const { context, width, height } = fitCanvas($("choices"));
  const x = (index) => ((columns - slots.length + index) * width) / columns;
  const stretches = runs(slots, (slot) => history.environments[slot]);
  stretches.forEach(({ value: name, from, to }) => {
    if (name === null) return;
    context.beginPath();
    context.roundRect(x(from), 0, Math.max(1, x(to) - x(from) - (to < slots.length ? 2 : 0)), height, 4);
    context.fillStyle = to === slots.length ? colours.tint : colours.otherTint;
    context.fill();
    context.fillStyle = colours.text;
    context.fillText(shorten(context, name, x(to) - x(from) - 14), x(from) + 8, height / 2 + 4);
  });
}

function shorten(context, text, room) {
  const kept = Math.floor((text.length * room) / context.measureText(text).width);
  if (kept >= text.length) return text;
  return kept > 4 ? `${text.slice(0, kept - 2)}…` : "";
}

/** Stretches of equal value, as indices into `slots`. */
function runs(slots, valueOf) {
  const found = [];
  slots.forEach((slot, index) => {
    const value = valueOf(slot);
    if (found.length && found.at(-1).value === value) found.at(-1).to++;
    else found.push({ value, from: index, to: index + 1 });
  });
  return found;
}

function label({ bandsHz, parts, frameRate }, columns, colours) {
  setTicks($("level-axis"), [0, -40, -80].map((db) => [figure(db), fraction(db, LEVEL_RANGE_DB)]));
  setTicks($("features-axis"), partNames(parts).map((name, part) => [name, 1 - (part + 0.5) / parts]));
  const frequencies = [500, 1000, 2000, 4000, 6000].flatMap((hz) => {
    const above = bandsHz.findIndex((centre) => centre >= hz);
    if (above < 1) return [];
    const band = above - (bandsHz[above] - hz) / (bandsHz[above] - bandsHz[above - 1]);
    return [[String(hz / 1000), (band + 0.5) / bandsHz.length]];
  });
  for (const axis of document.querySelectorAll("[data-axis=frequency]")) setTicks(axis, frequencies);

  const seconds = columns / frameRate;
  const times = [5, 4, 3, 2, 1].map((fifths) => `−${Number(((seconds * fifths) / 5).toFixed(1))} s`);
  $("time-axis").replaceChildren(...[...times, "now"].map((text) => element("span", text)));

  const ends = {
    spectrum: [figure(SPECTRUM_RANGE_DB[0]), `${figure(SPECTRUM_RANGE_DB[1])} dB`],
    features: [figure(SCORE_RANGE[0]), `+${SCORE_RANGE[1]} σ`],
  };
  for (const scale of document.querySelectorAll(".scale")) {
    const [low, bar, high] = scale.children;
    bar.style.background = colours[scale.dataset.scale].gradient;
    [low, high].forEach((end, index) => setText(end, ends[scale.dataset.scale][index]));
  }
}

function setTicks(axis, ticks) {
  axis.replaceChildren(...ticks.map(([text, height]) => {
    const tick = element("span", text);
    tick.style.bottom = `${100 * height}%`;
    return tick;
  }));
}

export function levelFraction(db) {
  return fraction(db, LEVEL_RANGE_DB);
}

function fraction(value, [low, high]) {
  return clamp((value - low) / (high - low), 0, 1);
}
