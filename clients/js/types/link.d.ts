/** Lets tasks wait for a condition that other tasks bring about. */
export class Changes {
    wake(): void;
    /** @param {() => unknown} condition */
    until(condition: () => unknown): Promise<void>;
    #private;
}
export class Link {
    /**
     * Resolves once the server has said `ready`.
     * @param {string | URL} base @param {string} path @param {Record<string, unknown>} query
     * @param {string | undefined} token @param {AbortSignal} signal
     */
    static open(base: string | URL, path: string, query: Record<string, unknown>, token: string | undefined, signal: AbortSignal): Promise<Link>;
    /** @param {WebSocket} socket */
    constructor(socket: WebSocket);
    /** @type {import("./protocol.js").Notice} */
    ready: import("./protocol.js").Notice;
    opened: number;
    lastHeard: number;
    /** @type {ServiceError | null} */
    failure: ServiceError | null;
    /** @returns {Promise<import("./protocol.js").Item>} */
    receive(): Promise<import("./protocol.js").Item>;
    get unread(): number;
    /** @param {string | Uint8Array} message */
    send(message: string | Uint8Array): void;
    close(): void;
    /** Leaves in a way that tells the server that the stream may be back. */
    abandon(): void;
    #private;
}
/** Reconnects with back-off, for `seconds` from the start of the trouble. */
export class Outage {
    /** @param {number} seconds @param {AbortSignal} signal @param {string[]} [alsoPassing] */
    constructor(seconds: number, signal: AbortSignal, alsoPassing?: string[]);
    seconds: number;
    signal: AbortSignal;
    passing: string[];
    /** Call when a connection has proved itself. */
    end(): void;
    /** A connection that lasted a while has proved itself. @param {Link} link */
    lost(link: Link): void;
    /** Whether trying again may help. @param {unknown} error @returns {error is ServiceError} */
    passes(error: unknown): error is ServiceError;
    /** @param {() => Promise<Link>} open @param {unknown} why */
    reconnect(open: () => Promise<Link>, why: unknown): Promise<Link>;
    #private;
}
import { ServiceError } from "./protocol.js";
