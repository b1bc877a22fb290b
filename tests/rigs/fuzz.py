"""Fuzz targets for all that is read from outside. Only a StreamfeError may come out of one.

    NUMBA_BOUNDSCHECK=1 python -m tests.rigs.fuzz seeded 500     # cases of each target
    NUMBA_BOUNDSCHECK=1 python -m tests.rigs.fuzz atheris 600    # seconds; pip install atheris

Snapshots and models are changed inside their compression, so that the checksum stops nothing.
Whatever is accepted must then process speech into finite features.
"""

import json
import random
import sys
import tempfile
import zlib
from collections import Counter
from contextlib import nullcontext
from functools import cache
from pathlib import Path

ATHERIS = __name__ == "__main__" and sys.argv[1] == "atheris"
if ATHERIS:
    import atheris

# numba compiles from bytecode, so modules with kernels must stay as they are.
ROOT = Path(__file__).parents[2]
COMPILED = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in ROOT.glob("streamfe/**/*.py")
    if b"@kernel" in path.read_bytes()
]
PACKAGES = ["streamfe", "streamfe_server"]
with atheris.instrument_imports(include=PACKAGES, exclude=COMPILED) if ATHERIS else nullcontext():
    import numpy as np
    import soundfile

    from streamfe import PRESETS, Config, FrontEnd, StreamfeError, data
    from streamfe.audio.pcm import SAMPLE_BYTES, PcmDecoder
    from streamfe.protocol import decode_frames, encode_frames
    from streamfe.warmup import compile_all
    from streamfe_server.core.query import Catalogue, StreamQuery
    from streamfe_server.core.session import Session
    from streamfe_server.settings import Settings

SPEECH = soundfile.read(data.SAMPLE, dtype="int16")[0][:48000]
NUMBERS = [0, 1, -1, 2, 3, 7, 64, 96, 100, 255, 256, 999, -999, 6000, 2**31, 2**60, 2**63 - 1]
NUMBERS += [0.5, 1e-30, 1e6, 1e12, -1e12, 1e30, -1e30, 1e300, float("nan"), float("inf")]
JSON_VALUES = [*NUMBERS, None, True, "", "clean", "\ud800", "x" * 999, [], [[]], {}, {"": {}}]
CONTROLS = ["flush", "reset", "snapshot", "restore", "gap", "keepalive", "end"]
OPTIONS = Config.model_json_schema()["properties"]
STREAMS = [{"preset": name} for name in PRESETS] + [
    {"sample_rate": 44100, "cmn": "sliding", "cmn_variance": True, "rasta": "bandpass"},
    {"cmn": "utterance", "max_held_frames": 50, "delta_mode": "centered", "dither": 1},
    {"compensation": "mfcdcn", "max_held_frames": 50, "delta_mode": "difference"},
    {"compensation": "cdcn", "rasta": "highpass"},
    {"compensation": "bsdcn"},
    {"preset": "voice", "echo": "cancel", "denoise": "learned", "talkers": "nearest"},
]
MODEL_USERS = [{"compensation": method} for method in ("imfcdcn", "mfcdcn", "cdcn", "bsdcn")]
MODEL_USERS += [{"compensation": method, "environment": "clean"} for method in ("sdcn", "fcdcn")]


class Dice:
    """Choices taken from the fuzzer's bytes. When those run out, every choice is the first."""

    def __init__(self, source):
        self._source, self._at = source, 0

    def bytes(self, count):
        self._at += count
        return self._source[self._at - count : self._at]

    def below(self, limit):
        return int.from_bytes(self.bytes((limit.bit_length() + 7) // 8), "little") % max(limit, 1)

    def pick(self, choices):
        return list(choices)[self.below(len(choices))]


def protocol(dice):
    pairs = {"sample_rate": dice.pick([16000, 8000, 11025, 44100, 191_999])}
    pairs |= {"preset": dice.pick(PRESETS), "encoding": dice.pick(SAMPLE_BYTES)}
    pairs |= {"dtype": dice.pick(["float32", "float16"]), "channels": dice.pick([1, 1, 2, 64])}
    for _ in range(dice.below(4)):
        name = dice.pick([*OPTIONS, *StreamQuery.model_fields])
        wild = dice.pick([*NUMBERS, dice.bytes(3).decode(errors="replace")])
        pairs[name] = dice.pick([wild, *_edges(OPTIONS.get(name, {})) * 2])
    query = StreamQuery.parse((name, str(value)) for name, value in pairs.items())
    front_end = _catalogue().build(query, query.sample_rate, trace=True)
    session = Session(front_end, PcmDecoder(query.encoding, query.channels), query.dtype)
    session.tracing, state = True, ""
    for _ in range(1 + dice.below(8)):
        kind = dice.pick(["speech"] * 6 + ["noise", "text", "json", *CONTROLS])
        if kind == "speech":
            batches = session.audio(SPEECH.tobytes()[dice.below(60_000) :][: dice.below(30_000)])
        elif kind == "noise":
            batches = session.audio(dice.bytes(dice.below(16)) * dice.below(2000))
        elif kind == "text":
            batches = session.control(dice.bytes(dice.below(16)).decode(errors="replace"))
        elif kind == "json":
            fields = {"type": "restore", dice.pick(["type", "state"]): dice.pick(JSON_VALUES)}
            batches = session.control(json.dumps(fields))
        else:
            fields = {"state": state} if kind == "restore" else {}
            batches = session.control(json.dumps({"type": kind, **fields}))
            if kind == "snapshot":
                state = json.loads(batches[-1].messages[0])["state"]
        _check(batches)


def frames_message(dice):
    message = bytearray(encode_frames(FrontEnd("sphinx").push(SPEECH[:800])))
    for _ in range(dice.below(4)):
        at = dice.below(dice.pick([16, len(message)]))
        message[at : at + dice.pick([1, 1, 99])] = dice.bytes(1)
    assert decode_frames(bytes(message)).events == []


def snapshot(dice):
    index = dice.below(len(STREAMS))
    front_end = FrontEnd(**STREAMS[index], trace=True)
    front_end.restore(_mutate(_snapshot(index, dice.pick([47_001, 0, 1000])), dice))
    _exercise(front_end)


def model(dice):
    original = dice.pick(data.bundled_models().values())
    users = [{"preset": "neural"}] if original.stem == "neural" else MODEL_USERS
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.sfm")
        path.write_bytes(_mutate(original.read_bytes(), dice))
        _exercise(FrontEnd(**dice.pick(users), model=path, trace=True))


TARGETS = [protocol, frames_message, snapshot, model]


def attempt(target, source):
    """The error's code, or "accepted"."""
    try:
        target(Dice(source))
    except StreamfeError as error:
        return error.code
    return "accepted"


def _exercise(front_end):
    session = Session(front_end)
    session.tracing = True
    for audio in (SPEECH[:16000], SPEECH[:3], np.zeros(2000, np.int16)):
        _check(session.audio(audio.tobytes()))
        _check(session.control('{"type": "flush"}'))


def _check(batches):
    for batch in batches:
        for message in filter(None, [batch.trace, *batch.messages]):
            if isinstance(message, bytes):
                assert np.isfinite(decode_frames(message).features).all(), "not finite"
            else:
                json.dumps(json.loads(message), allow_nan=False)


def _edges(schema):
    """An option's named values, and the ends of its range."""
    forms = [schema, *schema.get("anyOf", [])]
    ends = [form[end] for form in forms for end in ("minimum", "maximum") if end in form]
    flags = [True, False] if schema.get("type") == "boolean" else []
    return [*ends, *flags, *(value for form in forms for value in form.get("enum", []))]


@cache
def _catalogue():
    return Catalogue(Settings())


@cache
def _snapshot(index, samples):
    front_end = FrontEnd(**STREAMS[index])
    front_end.push(SPEECH[:samples])
    return front_end.snapshot()


def _mutate(container, dice):
    content = zlib.decompress(container[8:])
    at = 4 + int.from_bytes(content[:4], "little")
    header, arrays = json.loads(content[4:at]), {}
    for name, dtype, shape in header["arrays"]:
        arrays[name] = np.frombuffer(content, dtype, int(np.prod(shape)), at).reshape(shape).copy()
        at += arrays[name].nbytes
    for _ in range(1 + dice.below(3)):
        _change_an_array(arrays, dice)
    header["arrays"] = [[name, a.dtype.str, list(a.shape)] for name, a in arrays.items()]
    last = dice.pick(["nothing"] * 5 + ["header", "header", "content", "container"])
    if last == "header":
        _change_json(header, dice)
    text = json.dumps(header).encode()
    content = (
        len(text).to_bytes(4, "little") + text + b"".join(a.tobytes() for a in arrays.values())
    )
    content = _splice(content, dice) if last == "content" else content
    container = container[:8] + zlib.compress(content, 0)
    return _splice(container, dice) if last == "container" else container


def _change_an_array(arrays, dice):
    name = dice.pick(arrays)
    array, change = arrays[name], dice.pick(["one", "all", "shift"] * 4 + ["shape", "type", "drop"])
    with np.errstate(all="ignore"):
        number = np.array(dice.pick(NUMBERS)).astype(array.dtype)
        if change == "one" and array.size:
            array.flat[dice.below(array.size)] = number
        elif change == "all":
            array[...] = number
        elif change == "shift":
            array += array.dtype.type(dice.below(9) - 4)
        elif change == "shape":
            shape = [dice.pick([n, n, 0, 1, n + 1]) for n in array.shape]
            arrays[name] = np.resize(array, shape[dice.below(2) :])
        elif change == "type":
            arrays[name] = array.astype(dice.pick(["<f2", "<f4", "<f8", "<i8", "|i1"]))
        elif change == "drop" and len(arrays) > 1:
            del arrays[name]


def _change_json(node, dice):
    key = dice.pick(node if isinstance(node, dict) else range(len(node)))
    if isinstance(node[key], dict | list) and node[key] and dice.below(8):
        _change_json(node[key], dice)
    elif dice.below(6):
        node[key] = dice.pick(JSON_VALUES)
    else:
        del node[key]


def _splice(content, dice):
    at = dice.below(len(content))
    return content[:at] + dice.bytes(dice.below(5)) + content[at + dice.pick([0, 1, 4, 2**30]) :]


def run_seeded(cases):
    """Prints each target's outcomes as JSON."""
    outcomes = {target.__name__: Counter() for target in TARGETS}
    for target in TARGETS:
        for seed in range(cases):
            try:
                outcome = attempt(target, random.Random(seed).randbytes(200))
            except Exception as error:
                error.add_note(f"in {target.__name__}, with seed {seed}")
                raise
            outcomes[target.__name__][outcome] += 1
    print(json.dumps(outcomes))


def run_atheris(seconds):
    flags = [f"-max_total_time={seconds}", "-max_len=200", "-len_control=0", "-timeout=300"]
    # Under atheris the process grows by some 40 kB a case, which seeded cases without it do not.
    flags += ["-rss_limit_mb=12000", "-malloc_limit_mb=2048"]
    atheris.Setup([sys.argv[0], *flags], lambda b: attempt(Dice(b).pick(TARGETS), b[1:]))
    atheris.Fuzz()


if __name__ == "__main__":
    compile_all()  # or the server's code starts a process for each stage that it lacks
    (run_atheris if ATHERIS else run_seeded)(int(sys.argv[2]))
