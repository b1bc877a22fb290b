export { Microphone } from "./microphone.js";
export { Stream } from "./stream.js";
export { Subscription } from "./subscription.js";
export type Item = import("./protocol.js").Item;
export type Notice = import("./protocol.js").Notice;
export type StreamSettings = import("./stream.js").StreamSettings;
export { CLIPPED, decodeFrames, Frames, LOST, MUTED, ServiceError, SPEECH } from "./protocol.js";
