// The operators' list: every published stream with its problems, in the server's order.

import { $, element, figure, setText } from "./dom.js";

const MEASURES = ["difficulty", "level_db", "snr_db", "c50_db"];
const rows = new Map(); // by name, so that a row keeps its focus while the list changes

/** `watched` is the name of the stream on show, and `watch` is called with one that is clicked. */
export function showFleet(streams, watched, watch) {
  const names = new Set(streams.map(({ name }) => name));
  for (const [name, row] of rows) {
    if (names.has(name)) continue;
    row.remove();
    rows.delete(name);
  }
  const [body, focused] = [$("fleet-rows"), document.activeElement];
  streams.forEach(({ name, quality }, place) => {
    if (!rows.has(name)) rows.set(name, newRow(name, watch));
    const row = rows.get(name);
    fill(row, quality);
    row.ariaCurrent = String(name === watched);
    if (body.children[place] !== row) body.insertBefore(row, body.children[place] ?? null);
  });
  if (focused !== document.activeElement) focused.focus({ preventScroll: true });

  const troubled = streams.filter(({ quality }) => quality?.problems.length).length;
  setText($("fleet-summary"), `${troubled} of ${streams.length} ${troubled === 1 ? "has" : "have"} problems`);
  $("fleet").hidden = !streams.some(({ name }) => name !== watched); // the advice covers that one
}

function newRow(name, watch) {
  const [row, button] = [element("tr"), element("button", name)];
  button.addEventListener("click", () => watch(name));
  row.append(element("td"), element("td"), ...MEASURES.map(() => element("td")));
  row.firstChild.append(button);
  return row;
}

function fill(row, quality) {
  const [, verdict, ...figures] = row.children;
  const problems = quality?.problems ?? [];
  row.classList.toggle("troubled", problems.length > 0);
  setText(verdict, problems.map(({ code }) => code).join(", ") || (quality?.seconds ? "none" : "not measured"));
  verdict.title = problems.map(({ text }) => text).join("\n");
  MEASURES.forEach((name, column) => setText(figures[column], figure(quality?.[name] ?? NaN)));
}
