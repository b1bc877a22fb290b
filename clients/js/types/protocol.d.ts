/** @param {ArrayBuffer} buffer A binary message. */
export function decodeFrames(buffer: ArrayBuffer): Frames;
/** @param {Int16Array} samples */
export function toFloats(samples: Int16Array): Float32Array<ArrayBuffer>;
/** @param {string} type @param {object} [fields] */
export function command(type: string, fields?: object): string;
export const SPEECH: 1;
export const CLIPPED: 2;
export const LOST: 4;
export const MUTED: 8;
/**
 * A text message of the server's, or the client's own `reconnecting` or `reconnected`.
 * @typedef {"ready" | "utterance_start" | "utterance_end" | "environment" | "gap" | "flushed"
 *   | "reset" | "restored" | "snapshot" | "warning" | "trace" | "quality" | "source" | "format" | "draining"
 *   | "echo" | "done" | "audio_stopped" | "reconnecting" | "reconnected"} NoticeType
 * @typedef {{ type: NoticeType, [field: string]: any }} Notice
 * @typedef {Frames | Notice} Item
 */
export class ServiceError extends Error {
    /** @param {string} code One of the protocol's, or "unreachable", "disconnected" or "closed". @param {string} message */
    constructor(code: string, message: string);
    code: string;
}
/** Consecutive rows of one stream. Audio does not wait for its rows, so either may be empty. */
export class Frames {
    /** @param {number} start @param {number} dim @param {Float32Array} features @param {Uint8Array} marks */
    constructor(start: number, dim: number, features: Float32Array, marks: Uint8Array);
    /** @type {"frames"} */
    type: "frames";
    /** @type {Float32Array | null} With `audio: true`, the next stretch of audio, at `ready.audio_rate`. */
    audio: Float32Array | null;
    /** The index of its first sample in the stream. */
    audioStart: number;
    /** The index of the first row in the stream. */
    start: number;
    dim: number;
    length: number;
    /** One row after another. */
    features: Float32Array<ArrayBufferLike>;
    /** One row with what was heard in it. `flags` holds SPEECH, CLIPPED, LOST and MUTED. @param {number} index */
    row(index: number): {
        features: Float32Array<ArrayBufferLike>;
        flags: number;
        speech: boolean;
        speechProbability: number;
        /** An index into `ready.environments`, or 255 for none. */
        environment: number;
        snrDb: number;
        levelDb: number;
    };
    rows(): {
        features: Float32Array<ArrayBufferLike>;
        flags: number;
        speech: boolean;
        speechProbability: number;
        /** An index into `ready.environments`, or 255 for none. */
        environment: number;
        snrDb: number;
        levelDb: number;
    }[];
    /** These frames without the first `count` rows, and without the first `samples` of the audio. @param {number} count */
    slice(count: number, samples?: number): Frames & {
        audio: Float32Array<ArrayBufferLike>;
        audioStart: number;
    };
    #private;
}
/**
 * A text message of the server's, or the client's own `reconnecting` or `reconnected`.
 */
export type NoticeType = "ready" | "utterance_start" | "utterance_end" | "environment" | "gap" | "flushed" | "reset" | "restored" | "snapshot" | "warning" | "trace" | "quality" | "source" | "format" | "draining" | "echo" | "done" | "audio_stopped" | "reconnecting" | "reconnected";
/**
 * A text message of the server's, or the client's own `reconnecting` or `reconnected`.
 */
export type Notice = {
    type: NoticeType;
    [field: string]: any;
};
/**
 * A text message of the server's, or the client's own `reconnecting` or `reconnected`.
 */
export type Item = Frames | Notice;
