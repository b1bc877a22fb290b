export namespace SAMPLE_BYTES {
    let s16le: number;
    let s24le: number;
    let s32le: number;
    let f32le: number;
    let mulaw: number;
    let alaw: number;
}
/** @typedef {Float32Array | Int16Array | Uint8Array | ArrayBuffer} Audio */
/** Gives only whole samples, so that a snapshot never leaves half of one on the server. */
export class Encoder {
    /**
     * With `addsReference`, the reference travels as one more channel, after the microphone's.
     * @param {keyof typeof SAMPLE_BYTES} encoding @param {number} channels @param {boolean} addsReference
     */
    constructor(encoding: keyof typeof SAMPLE_BYTES, channels: number, addsReference: boolean);
    /** The start of a sample that is not yet whole. */
    partial: Uint8Array<ArrayBuffer>;
    /** The bytes of one sample of all the channels that travel. */
    stride: number;
    /** A copy. What is refused changes nothing. @param {Audio} audio @param {Audio | null} [reference] */
    encode(audio: Audio, reference?: Audio | null): Uint8Array<ArrayBuffer>;
    #private;
}
export type Audio = Float32Array | Int16Array | Uint8Array | ArrayBuffer;
