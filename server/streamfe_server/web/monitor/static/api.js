// Requests to the server, with the token if it wants one. URLs are relative, for reverse proxies.

import { $, setText } from "./dom.js";

const TIMEOUT_MS = 5000;
let token = sessionStorage.getItem("token") ?? "";
let asking = null;

/** A JSON document. While the server refuses the token, asks the user for another. */
export async function get(path) {
  for (;;) {
    const sent = token;
    const headers = sent ? { Authorization: `Bearer ${sent}` } : {};
    const response = await fetch(path, { headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
    if (response.ok) return response.json();
    if (response.status !== 401) throw new Error(`${path} answered ${response.status}`);
    if (sent === token) await (asking ??= askForToken());
  }
}

export const currentToken = () => token;

/** Seconds to add to this computer's clock to get the server's. */
export async function clockOffset() {
  let best = { trip: Infinity };
  for (let attempt = 0; attempt < 3; attempt++) {
    const asked = Date.now();
    const { time } = await get("monitor/clock");
    const trip = Date.now() - asked;
    if (trip < best.trip) best = { trip, offset: time - (asked + trip / 2) / 1000 };
  }
  // A difference within the error of the measurement is no evidence that the clocks differ.
  return Math.abs(best.offset) * 1000 <= best.trip / 2 + 1 ? 0 : best.offset;
}

async function askForToken() {
  const dialog = $("token-dialog");
  if (token) setText($("token-hint"), "The server refused that token. Try again.");
  $("token").value = "";
  while (!$("token").value.trim() || !$("token").validity.valid) {
    dialog.showModal();
    await new Promise((resolve) => dialog.addEventListener("close", resolve, { once: true }));
  }
  token = $("token").value.trim();
  sessionStorage.setItem("token", token);
  asking = null;
}
