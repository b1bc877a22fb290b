/** @typedef {import("./protocol.js").Item} Item */
export class TimedEvents {
    /** @param {import("./protocol.js").Notice} ready */
    constructor({ config, lookahead_frames: held, frame_rate: rate }: import("./protocol.js").Notice);
    /** What the user sees of an item. @param {Item} item @returns {Item[]} */
    translate(item: Item): Item[];
    #private;
}
export type Item = import("./protocol.js").Item;
