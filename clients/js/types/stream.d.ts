/**
 * Any other field is the preset, one of its options, or a parameter of the protocol.
 * @typedef {object} KnownSettings
 * @property {number} sampleRate
 * @property {keyof typeof SAMPLE_BYTES} [encoding] "f32le" by default.
 * @property {number} [channels]
 * @property {string} [preset]
 * @property {boolean} [audio] Frames also bring the audio that they are made from.
 * @property {string} [echo] With "cancel", `send` takes a reference.
 * @property {string} [name] Publishes the stream.
 * @property {string} [token]
 * @property {string} [state] That of a `snapshot` notice, to start from.
 * @property {boolean} [live] When the buffer is full, drop the oldest audio and say so. Otherwise `send` waits.
 * @property {number} [retrySeconds] How long a lost connection is tried again: 60.
 * @property {number} [bufferSeconds] How much audio may wait meanwhile: 60.
 * @property {number} [snapshotSeconds] The audio between two snapshots: 5, or up to 30 when they are large.
 * @typedef {KnownSettings & Record<string, unknown>} StreamSettings
 * @typedef {import("./protocol.js").Item} Item
 */
export class Stream {
    /** @param {string | URL} url The server's. @param {StreamSettings} settings */
    static open(url: string | URL, settings: StreamSettings): Promise<Stream>;
    /** @private @param {string | URL} url @param {StreamSettings} settings */
    private constructor();
    /** @type {import("./protocol.js").Notice} The server's first message. */
    ready: import("./protocol.js").Notice;
    /**
     * Queues samples, or bytes in the stream's encoding that are cut anywhere. They are copied.
     * @param {import("./encoding.js").Audio} audio
     * @param {{ reference?: import("./encoding.js").Audio | null }} [beside] With `echo: "cancel"`, what the
     * loudspeaker played meanwhile: one channel of the same length. A refusal leaves the stream as it was.
     */
    send(audio: import("./encoding.js").Audio, beside?: {
        reference?: import("./encoding.js").Audio | null;
    }): Promise<void>;
    /** Ends the utterance and keeps the adaptation. `flushed` follows its last frames. */
    flush(): void;
    /** Forgets everything. `reset` follows, and frame numbers start again. */
    reset(): void;
    /** Asks for a `snapshot` notice, whose `state` can start another stream. */
    snapshot(): void;
    /** Says that audio was lost here. */
    markGap(): void;
    /** No more audio. The last frames and `done` follow. */
    end(): void;
    /** Leaves at once. */
    close(): void;
    /** Gives up a connection that may have died without a word, and goes on over a new one. */
    reconnect(): void;
    /** How much live audio has been dropped, because it could not be sent in time. */
    get droppedSeconds(): number;
    /** The items until `done`. Leaving the loop early closes the stream. @returns {AsyncGenerator<Item, void>} */
    [Symbol.asyncIterator](): AsyncGenerator<Item, void>;
    #private;
}
/**
 * Any other field is the preset, one of its options, or a parameter of the protocol.
 */
export type KnownSettings = {
    sampleRate: number;
    /**
     * "f32le" by default.
     */
    encoding?: "mulaw" | "alaw" | "s16le" | "s24le" | "s32le" | "f32le" | undefined;
    channels?: number | undefined;
    preset?: string | undefined;
    /**
     * Frames also bring the audio that they are made from.
     */
    audio?: boolean | undefined;
    /**
     * With "cancel", `send` takes a reference.
     */
    echo?: string | undefined;
    /**
     * Publishes the stream.
     */
    name?: string | undefined;
    token?: string | undefined;
    /**
     * That of a `snapshot` notice, to start from.
     */
    state?: string | undefined;
    /**
     * When the buffer is full, drop the oldest audio and say so. Otherwise `send` waits.
     */
    live?: boolean | undefined;
    /**
     * How long a lost connection is tried again: 60.
     */
    retrySeconds?: number | undefined;
    /**
     * How much audio may wait meanwhile: 60.
     */
    bufferSeconds?: number | undefined;
    /**
     * The audio between two snapshots: 5, or up to 30 when they are large.
     */
    snapshotSeconds?: number | undefined;
};
/**
 * Any other field is the preset, one of its options, or a parameter of the protocol.
 */
export type StreamSettings = KnownSettings & Record<string, unknown>;
/**
 * Any other field is the preset, one of its options, or a parameter of the protocol.
 */
export type Item = import("./protocol.js").Item;
