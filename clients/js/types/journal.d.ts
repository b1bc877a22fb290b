export const GAP: string;
export const SNAPSHOT: string;
/** @typedef {string | Uint8Array} Message */
export class Journal {
    /**
     * It asks for a snapshot after every `snapshotBytes` of audio. Snapshots that are larger than that
     * are asked for less often, but at least after every `mostBytes`.
     * @param {number} snapshotBytes @param {string} [state]
     */
    constructor(snapshotBytes: number, state?: string, mostBytes?: number);
    unsentBytes: number;
    droppedBytes: number;
    /** Snapshots that were asked for and have not come. */
    inFlight: number;
    /** @param {Message} message */
    add(message: Message): void;
    checkpoint(): void;
    /** Drops the oldest unsent audio, and leaves a gap in its place. @param {number} keepBytes */
    shed(keepBytes: number): void;
    /** Starts again from the snapshot, for a new connection. */
    rewind(): void;
    /** The next message to send, if there is one and it may go. @returns {Message | undefined} */
    next(): Message | undefined;
    /** What the user should see of something that the server sent. @param {import("./protocol.js").Item} item */
    admit(item: import("./protocol.js").Item): import("./protocol.js").Notice | import("./protocol.js").Frames | null;
    #private;
}
export type Message = string | Uint8Array;
