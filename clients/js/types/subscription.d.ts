/** @typedef {import("./protocol.js").Item} Item */
/**
 * A lost connection goes on from the next frame if the server still has it; otherwise a `gap`
 * comes first. If another stream has the name by then, a `gap` and a new `ready` come.
 */
export class Subscription {
    /**
     * @param {string | URL} url The server's. @param {string} name
     * @param {{ token?: string, trace?: boolean, retrySeconds?: number }} [settings]
     */
    static open(url: string | URL, name: string, settings?: {
        token?: string;
        trace?: boolean;
        retrySeconds?: number;
    }): Promise<Subscription>;
    /** @private @param {string | URL} url @param {string} name @param {{ token?: string, trace?: boolean, retrySeconds?: number }} settings */
    private constructor();
    /** @type {import("./protocol.js").Notice} The latest such message. */
    ready: import("./protocol.js").Notice;
    close(): void;
    /** Gives up a connection that may have died without a word, and goes on over a new one. */
    reconnect(): void;
    /** The items until `done`. Leaving the loop early closes the subscription. @returns {AsyncGenerator<Item, void>} */
    [Symbol.asyncIterator](): AsyncGenerator<Item, void>;
    #private;
}
export type Item = import("./protocol.js").Item;
