// The figures of the latest audio. What they mean is judged by the server, in each trace message.

import { MUTED } from "./client/index.js";

export const advice = (tone, title, text = "") => ({ tone, title, text });

export function measure(history) {
  const latest = history.recent(Math.ceil(history.frameRate / 2));
  const power = latest.reduce((sum, slot) => sum + 10 ** (history.levelDb[slot] / 10), 0);
  const silent = latest.every((slot) => history.flags[slot] & MUTED);
  return {
    levelDb: silent ? NaN : 10 * Math.log10(power / latest.length),
    floorDb: history.floorDb[latest.at(-1)],
    echo: history.echo,
    snrDb: history.speechSnrDb ?? NaN,
  };
}
