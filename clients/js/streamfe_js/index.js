// The client of a streamfe server, for browsers and Node. docs/javascript.md is its manual.

export { Microphone } from "./microphone.js";
export { CLIPPED, decodeFrames, Frames, LOST, MUTED, ServiceError, SPEECH } from "./protocol.js";
export { Stream } from "./stream.js";
export { Subscription } from "./subscription.js";

/** @typedef {import("./protocol.js").Item} Item */
/** @typedef {import("./protocol.js").Notice} Notice */
/** @typedef {import("./stream.js").StreamSettings} StreamSettings */
