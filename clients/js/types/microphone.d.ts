export class Microphone {
    /** @param {string} [deviceId] One from `list`. */
    static open(deviceId?: string): Promise<Microphone>;
    /** Each device's id and name. A browser gives names only once it has had permission. */
    static list(): Promise<string[][]>;
    /** @private @param {MediaStream} stream */
    private constructor();
    /** @type {(samples: Float32Array, reference: Float32Array) => void} Gets each 20 ms, and what went to `loudspeaker` meanwhile. */
    onBlock: (samples: Float32Array, reference: Float32Array) => void;
    /** @type {(reason: string) => void} Is called when the device goes away, or its permission does. */
    onEnded: (reason: string) => void;
    /** Connect what you play to this node, made in its `context`. It is heard, and is the reference for echo. */
    loudspeaker: GainNode;
    sampleRate: number;
    deviceId: string | undefined;
    /** What the browser granted, which need not be what it was asked for. */
    get description(): string;
    close(): void;
    #private;
}
