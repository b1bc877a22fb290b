"""What a release offered still works, and what it stored still opens.

The fixtures are never rewritten. `python -m tests.test_compatibility` prints today's public
surface, from which public.txt can grow.
"""

import inspect
import json
import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import typer.main
from prometheus_client import REGISTRY

from streamfe import PRESETS, Config, FrontEnd, extract
from streamfe.audio.pcm import SAMPLE_BYTES
from streamfe.compensation.model import load_model
from streamfe.data import bundled_models
from streamfe.detection.model import load_detector
from streamfe.formats import writers
from streamfe.frames import joined
from streamfe.protocol import ERRORS, FULL_FLAGS, SUBPROTOCOL
from streamfe_clients.cli import app
from streamfe_clients.segmentation import formats as segment_formats
from streamfe_server.core import query
from streamfe_server.core.service import Service
from streamfe_server.settings import Settings
from streamfe_server.web.app import create_app
from streamfe_server.web.sockets import handler_for
from tests.rigs.sounds import changing_rooms

FIXTURES = Path(__file__).parent / "fixtures"
JAVASCRIPT = Path(__file__).parents[1] / "clients/js/streamfe_js/index.js"
DETECTOR_V1 = FIXTURES / "detector-v1.sfd"
MODULES = (
    "streamfe",
    "streamfe.quality",
    "streamfe.stages",
    "streamfe_clients.client",
    "streamfe_clients.recognizers",
)
NAMES = (
    "streamfe.audio.files.open_audio",
    "streamfe.audio.files.read_audio",
    "streamfe.data.SAMPLE",
    "streamfe.formats.open_writer",
    "streamfe.protocol.ServiceError",
    "streamfe.warmup.compile_all",
    "streamfe_clients.recognizers.whisper.clamp",
    "streamfe_clients.recognizers.whisper.input_features",
    "streamfe_clients.microphone.Block",
    "streamfe_clients.microphone.Device",
    "streamfe_clients.microphone.Microphone",
    "streamfe_clients.microphone.MicrophoneError",
    "streamfe_clients.microphone.frames_of",
    "streamfe_clients.microphone.input_devices",
)


def described(name, value):
    yield name
    if name.startswith("streamfe.stages.") and name != "streamfe.stages.register_family":
        return  # docs/extending.md says which of their members are public
    if inspect.isfunction(value):
        yield from (f"{name}({argument})" for argument in inspect.signature(value).parameters)
    elif inspect.isclass(value) and value is not Config and not issubclass(value, Exception):
        for member in dir(value):
            if member == "__init__" or not member.startswith("_"):
                yield from described(f"{name}.{member}", getattr(value, member))


def public_surface():
    for module in map(import_module, MODULES):
        for name in module.__all__:
            yield from described(f"{module.__name__}.{name}", getattr(module, name))
    for path in NAMES:
        module, _, name = path.rpartition(".")
        yield from described(path, getattr(import_module(module), name))
    yield from (f"streamfe.FrontEnd.{name}" for name in vars(FrontEnd()) if name[0] != "_")
    yield from (f"option {name}={field.default}" for name, field in Config.model_fields.items())
    yield from (f"preset {name} {FrontEnd(name).fingerprint}" for name in PRESETS)
    yield from (f"model {name} {load_model(name).digest}" for name in bundled_models())
    yield f"detector {load_detector().digest}"
    yield from (f"setting STREAMFE_{name.upper()}" for name in Settings.model_fields)
    for name, command in typer.main.get_command(app).commands.items():
        flags = (flag for p in command.params for flag in p.opts if flag.startswith("-"))
        yield from (f"streamfe {name} {flag}" for flag in flags)
    yield from (f"feature file {name}" for name in writers.FORMATS)
    yield from (f"segment file {name}" for name in segment_formats.FORMATS)
    yield from routes()
    yield from wire_names()
    exports = re.findall(r"^export { (.*) }", JAVASCRIPT.read_text(), re.MULTILINE)
    yield from (f"javascript {name}" for name in ", ".join(exports).split(", "))


def routes():
    for path, methods in create_app(Service(Settings())).openapi()["paths"].items():
        yield from (f"{method.upper()} {path}" for method in methods)
    sockets = ("/v1/stream", "/v1/streams", "/v1/streams/{name}", "/v1/twilio")
    yield from (f"WS {path}" for path in sockets if handler_for(path))


def wire_names():
    for kind in (query.StreamQuery, query.ExtractQuery, query.SubscriptionQuery):
        yield from (f"{kind.__name__} {name}" for name in kind.model_fields)
    yield from (f"encoding {name}" for name in (*SAMPLE_BYTES, *query.COMPRESSED))
    yield from (f"error {code} {close} {status}" for code, (close, status) in ERRORS.items())
    yield from (f"subprotocol {name}" for name in (SUBPROTOCOL, FULL_FLAGS))
    import_module("streamfe_server.publishing.redis_link")  # a server loads it only for Redis
    families = (family.name for family in REGISTRY.collect())
    yield from (f"metric {name}" for name in families if name.startswith("streamfe_"))


def test_the_public_surface_is_the_listed_one():
    assert sorted(set(public_surface())) == (FIXTURES / "public.txt").read_text().splitlines()


def test_help_does_without_numba():
    command = [sys.executable, "-X", "importtime", "-m", "streamfe_clients.cli"]
    for flag in ("--help", "--version"):
        done = subprocess.run([*command, flag], capture_output=True, text=True, check=True)
        assert "typer" in done.stderr
        assert "numba" not in done.stderr


SNAPSHOTS_V1 = np.load(FIXTURES / "snapshots-v1.npz")
STORED = {
    **{preset: (preset, {}) for preset in PRESETS if f"{preset}.state" in SNAPSHOTS_V1},
    "resampled": ("robust", {"sample_rate": 44100, "rasta": "highpass", "dither": 1}),
    "held": ("robust", {"compensation": "mfcdcn", "cmn": "utterance", "max_held_frames": 20}),
    "cdcn": ("robust", {"compensation": "cdcn", "cmn": "sliding", "cmn_window": 20}),
    "bsdcn": ("robust", {"compensation": "bsdcn", "delta_mode": "centered"}),
    "trained": ("robust", {"model": FIXTURES / "tables-v1.sfm"}),
}
CUT, END = 17777, 19000


@pytest.mark.parametrize("name", STORED)
def test_a_version_1_snapshot_continues_with_the_same_numbers(name, speech):
    stored = SNAPSHOTS_V1
    assert len(stored) == 2 * len(STORED)
    front_end = FrontEnd(STORED[name][0], **STORED[name][1])
    fresh = front_end.push(speech[:END]).features
    front_end.restore(stored[f"{name}.state"].tobytes())
    expected = stored[f"{name}.features"]
    assert len(expected) >= 2
    for result in (front_end.push(speech[CUT:END]).features, fresh[-len(expected) :]):
        np.testing.assert_allclose(result, expected, atol=5e-3)


def test_a_version_1_snapshot_from_a_closing_pause_ends_the_utterance_on_time(speech):
    stored = np.load(FIXTURES / "pause-v1.npz")
    front_end = FrontEnd("kaldi-mfcc")
    front_end.restore(stored["state"].tobytes())
    event = front_end.push(speech[front_end.sample_count :]).events[0]
    assert (event.type, event.frame) == ("utterance_end", stored["end"])


SNAPSHOTS_V2 = np.load(FIXTURES / "snapshots-v2.npz")
STORED_V2 = {
    **{preset: (preset, {}) for preset in PRESETS if f"{preset}.state" in SNAPSHOTS_V2},
    "robust": ("robust", {"sample_rate": 48000}),
    "detector": ("kaldi-mfcc", {"detector": "learned", "detector_model": DETECTOR_V1}),
}


@pytest.mark.parametrize("name", STORED_V2)
def test_a_version_2_snapshot_continues_with_the_same_numbers(name, speech):
    stored = SNAPSHOTS_V2
    assert len(stored) == 3 * len(STORED_V2)
    preset, options = STORED_V2[name]
    restored, fresh = FrontEnd(preset, **options), FrontEnd(preset, **options)
    restored.restore(stored[f"{name}.state"].tobytes())
    fresh.push(speech[:CUT])
    for front_end in (restored, fresh):
        frames = joined([front_end.push(speech[CUT:END]), front_end.flush()])[-3:]
        np.testing.assert_allclose(frames.features, stored[f"{name}.features"], atol=5e-3)
        np.testing.assert_allclose(frames.speech_probability, stored[f"{name}.speech"], atol=5e-3)


SECOND_RELEASE = np.load(FIXTURES / "snapshots-a163c8f.npz")


@pytest.mark.parametrize(
    "preset", [k.removesuffix(".rate") for k in SECOND_RELEASE if ".rate" in k]
)
def test_each_preset_goes_on_from_the_second_releases_snapshot(preset, speech):
    """Bits depend on the processor, so the stored numbers are compared to within rounding."""
    stored, rate = SECOND_RELEASE, int(SECOND_RELEASE[f"{preset}.rate"])
    restored, fresh = FrontEnd(preset, rate), FrontEnd(preset, rate)
    restored.restore(stored[f"{preset}.state"].tobytes())
    fresh.push(speech[:CUT])
    for front_end in (restored, fresh):
        frames = joined([front_end.push(speech[CUT:26000]), front_end.flush()])[-3:]
        np.testing.assert_allclose(frames.features, stored[f"{preset}.features"], atol=5e-3)
        np.testing.assert_allclose(frames.speech_probability, stored[f"{preset}.speech"], atol=5e-3)


PROGRAM_OF_THE_SECOND_RELEASE = """
import json, sys, numpy as np, streamfe
from streamfe import Event, Frames
from streamfe_clients.client import BlockingStream, BlockingSubscription
assert streamfe.__version__ == "0.1.0"
url, preset, results = *sys.argv[1:], []
with (
    BlockingStream(url, 16000, preset=preset, name=preset) as stream,
    BlockingSubscription(url, preset) as subscription,
):
    stream.send(sys.stdin.buffer.read())
    stream.end()
    for items in map(list, (stream, subscription)):
        rows = np.concatenate([item.features for item in items if isinstance(item, Frames)])
        results.append([rows.tolist(), [item.frame for item in items if isinstance(item, Event)]])
print(json.dumps(results))
"""


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["robust", "voice"])
def test_the_second_releases_client_publishes_and_subscribes(preset, server, speech, tmp_path):
    command = [sys.executable, "-c", PROGRAM_OF_THE_SECOND_RELEASE, server.ws_url, preset]
    environment = {**os.environ, "PYTHONPATH": str(FIXTURES / "client-a163c8f.zip")}
    audio, front_end = speech[:48000], FrontEnd(preset)
    output = subprocess.check_output(command, input=audio.tobytes(), env=environment, cwd=tmp_path)
    frames = joined([front_end.push(audio), front_end.flush()])
    expected = [frames.features.tolist(), [event.frame for event in frames.events]]
    assert json.loads(output) == [expected, expected]


@pytest.mark.parametrize("preset", [name for name in STORED if name in PRESETS])
def test_a_minute_of_changing_rooms_gives_the_first_releases_numbers(preset, speech):
    """The fixture has the first 13 values of every so many frames, and every speech flag."""
    stored = np.load(FIXTURES / "features-v1.npz")
    frames = FrontEnd(preset, detector="energy").push(changing_rooms(speech))
    step = 7 if preset in ("robust", "neural") else 101
    close = np.isclose(frames.features[::step, :13], stored[preset], rtol=1e-3, atol=5e-3)
    assert close.mean() > 0.999  # on another processor, rounding may tip a frame's choice
    np.testing.assert_array_equal(np.packbits(frames.speech), stored[f"{preset}.speech"])


def test_a_version_1_model_opens_whole(speech):
    model = load_model(FIXTURES / "tables-v1.sfm")
    assert model.environments == ("clean", "ligne téléphonique")
    assert model.parts == ["speech", "tables", "refinements", "mixture"]
    assert model.notes == "Trained on the bundled sample."
    assert np.isfinite(extract(speech, 16000, model=FIXTURES / "tables-v1.sfm")).all()


def test_an_extractor_that_lhotse_stored_opens_with_its_options():
    lhotse = pytest.importorskip("lhotse")
    from streamfe_clients.lhotse import StreamfeExtractor

    stored = lhotse.FeatureExtractor.from_yaml(FIXTURES / "lhotse-v1.yaml")
    assert stored.config == StreamfeExtractor(preset="zipformer", low_hz=40).config


if __name__ == "__main__":
    print(*sorted(set(public_surface())), sep="\n")
