// Light and dark, and the style sheet's colours in a form that a canvas can use.

const systemDark = matchMedia("(prefers-color-scheme: dark)");
const root = document.documentElement;
let cached = null;

export function watchTheme(onChange) {
  const saved = sessionStorage.getItem("theme");
  if (saved) root.dataset.theme = saved;
  const changed = () => {
    cached = null;
    onChange();
  };
  systemDark.addEventListener("change", changed);
  new MutationObserver(changed).observe(root, { attributeFilter: ["data-theme"] });
}

export function toggleTheme() {
  const dark = root.dataset.theme ? root.dataset.theme === "dark" : systemDark.matches;
  root.dataset.theme = dark ? "light" : "dark";
  sessionStorage.setItem("theme", root.dataset.theme);
}

export function palette() {
  return (cached ??= {
    ...Object.fromEntries(
      ["text", "soft", "line", "well", "accent", "tint", "warn", "bad", "input"].map((name) => [name, resolve(name)]),
    ),
    otherTint: resolve("other-tint"),
    font: `11px ${getComputedStyle(document.body).fontFamily}`,
    spectrum: colourMap("spectrum", 7),
    features: colourMap("features", 5),
  });
}

function resolve(name) {
  const probe = document.body.appendChild(document.createElement("i"));
  probe.style.color = `var(--${name})`;
  const { color } = getComputedStyle(probe);
  probe.remove();
  return color;
}

/** 256 pixels along the colours --NAME-0, --NAME-1, ..., and the same as a CSS gradient. */
function colourMap(name, count) {
  const colours = Array.from({ length: count }, (_, stop) => resolve(`${name}-${stop}`));
  const stops = colours.map((colour) => colour.match(/[\d.]+/g).map(Number));
  const bytes = new Uint8ClampedArray(256 * 4).fill(255);
  for (let shade = 0; shade < 256; shade++) {
    const place = (shade / 255) * (count - 1);
    const stop = Math.min(Math.floor(place), count - 2);
    for (let channel = 0; channel < 3; channel++) {
      const [from, to] = [stops[stop][channel], stops[stop + 1][channel]];
      bytes[shade * 4 + channel] = from + (to - from) * (place - stop);
    }
  }
  return { pixels: new Uint32Array(bytes.buffer), gradient: `linear-gradient(90deg, ${colours})` };
}
