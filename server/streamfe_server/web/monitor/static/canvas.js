import { palette } from "./theme.js";

/** A cleared context at the screen's own resolution, measured in CSS pixels. */
export function fitCanvas(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const size = { width: Math.round(width * devicePixelRatio), height: Math.round(height * devicePixelRatio) };
  if (canvas.width !== size.width || canvas.height !== size.height) Object.assign(canvas, size);
  const context = canvas.getContext("2d");
  context.reset();
  context.scale(devicePixelRatio, devicePixelRatio);
  context.font = palette().font;
  return { context, width, height };
}

export const partNames = (parts) => ["static", "Δ", "ΔΔ"].slice(0, parts);
