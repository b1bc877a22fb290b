export const $ = (id) => document.getElementById(id);

export function element(tag, text = "") {
  return Object.assign(document.createElement(tag), { textContent: text });
}

/** Leaves unchanged text alone, so that selections survive and screen readers stay quiet. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** Fills a select from values or [value, label] pairs. An unchanged list stays open if it is. */
export function setOptions(select, choices, selected = select.value) {
  const pairs = choices.map((choice) => (Array.isArray(choice) ? choice : [choice, choice]).map(String));
  const present = [...select.options].map((option) => [option.value, option.textContent]);
  if (JSON.stringify(pairs) !== JSON.stringify(present)) {
    select.replaceChildren(...pairs.map(([value, label]) => new Option(label, value)));
  }
  if (select.value !== String(selected) && pairs.some(([value]) => value === String(selected))) {
    select.value = selected;
  }
}

/** A number with a true minus sign, or a dash for none. */
export function figure(value, digits = 0) {
  if (!Number.isFinite(value)) return "–";
  return (Number(value.toFixed(digits)) + 0).toFixed(digits).replace("-", "−");
}

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
