// The front end's controls. What they offer comes from the server's /v1/presets.

import { $, setOptions } from "./dom.js";

const OPTIONS = ["echo", "denoise", "detector", "cmn", "rasta", "compensation", "deltas"];
const FIXED_ENVIRONMENT = ["sdcn", "fcdcn"];

export class Options {
  #catalogue;
  #chosen;

  constructor(catalogue, onChange) {
    this.#catalogue = catalogue;
    const names = Object.keys(catalogue.presets);
    setOptions($("preset"), names);
    for (const name of OPTIONS) setOptions($(name), allowedValues(catalogue.options[name]));
    this.#choosePreset(names.includes("robust") ? "robust" : names[0]);
    $("front-end").addEventListener("change", ({ target }) => {
      if (target.id === "preset") this.#choosePreset(target.value);
      else this.#chosen[target.id] = target.value;
      this.edit();
      onChange();
    });
  }

  /** The query of /v1/stream. */
  get query() {
    const { environment, ...query } = { ...this.#chosen, audio: true };
    return FIXED_ENVIRONMENT.includes(query.compensation) && environment ? { ...query, environment } : query;
  }

  /** As if the user had chosen it. */
  set(name, value) {
    if ($(name).value === value) return;
    $(name).value = value;
    $(name).dispatchEvent(new Event("change", { bubbles: true }));
  }

  /** Shows the user's own choice, for the sources that this page sends. */
  edit() {
    $("front-end").disabled = false;
    const possible = this.#catalogue.compensations[this.#chosen.preset];
    setOptions($("compensation"), possible);
    this.#show(this.#chosen);
  }

  /** Shows what a publisher chose, which a subscriber cannot change. */
  lock(ready) {
    $("front-end").disabled = true;
    setOptions($("compensation"), [ready?.config.compensation ?? "none"]);
    this.#show({ ...ready?.config, preset: ready?.preset });
  }

  /** The model's environments are known only once a stream has used it. */
  learnEnvironments(names) {
    if (!names.length) return;
    setOptions($("environment"), names);
    if (!names.includes(this.#chosen.environment)) this.#chosen.environment = $("environment").value;
  }

  #choosePreset(preset) {
    const config = this.#catalogue.presets[preset];
    const { environment, echo = config.echo, denoise = config.denoise } = this.#chosen ?? {}; // these suit any preset
    // Features that adapt to speech depend on their preset's own detector.
    const detector = config.adapt_to === "speech" ? config.detector : "learned-2";
    const its = Object.fromEntries(OPTIONS.map((name) => [name, config[name]]));
    this.#chosen = { preset, ...its, environment, echo, denoise, detector };
  }

  #show(values) {
    for (const name of ["preset", ...OPTIONS, "environment"]) $(name).value = values[name] ?? "";
    $("environment").parentNode.hidden = !FIXED_ENVIRONMENT.includes(values.compensation);
  }
}

/** From an option's JSON schema. */
function allowedValues({ enum: values, minimum, maximum }) {
  return values ?? Array.from({ length: maximum - minimum + 1 }, (_, step) => minimum + step);
}
