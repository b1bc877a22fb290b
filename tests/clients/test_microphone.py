"""The microphone on a simulated PortAudio, for devices and faults that PulseAudio lacks."""

import builtins
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from streamfe_clients.microphone import Microphone, MicrophoneError, capture, listening


class PortAudio:
    """Like the real one, it sees a change of `plugged` only when it is initialised."""

    class PortAudioError(Exception):
        pass

    def __init__(self):
        self.plugged = []
        self.streams = []
        self.on_start = lambda stream: None
        self.default = SimpleNamespace(device=[0, 0])
        self._initialize()

    def plug_in(self, name, rate=48000, channels=2, host_api=0):
        info = {"name": name, "default_samplerate": float(rate), "max_input_channels": channels}
        self.plugged.append({**info, "hostapi": host_api})

    def _initialize(self):
        self._initialized, self._listed = 1, list(self.plugged)

    def _terminate(self):
        assert all(stream.closed for stream in self.streams)
        self._initialized = 0

    def query_hostapis(self):
        return [{"name": "MME"}, {"name": "WASAPI"}]

    def query_devices(self):
        return [{**info, "index": index} for index, info in enumerate(self._listed)]

    def check_input_settings(self, device, samplerate, channels):
        if samplerate != self._listed[device]["default_samplerate"]:
            raise self.PortAudioError("Invalid sample rate", -9997)
        if channels != self._listed[device]["max_input_channels"]:
            raise self.PortAudioError("Invalid number of channels", -9998)

    def InputStream(self, device, samplerate, channels, callback, **_):
        def deliver(samples, overflow=False):
            memory = np.array(samples, np.float32).reshape(-1, channels)
            callback(memory, len(memory), None, SimpleNamespace(input_overflow=overflow))
            memory[:] = np.nan  # PortAudio reuses it

        stream = SimpleNamespace(device=device, deliver=deliver, closed=False)
        stream.start = lambda: self.on_start(stream)
        stream.close = lambda: setattr(stream, "closed", True)
        self.streams.append(stream)
        return stream


@pytest.fixture
def portaudio(monkeypatch):
    monkeypatch.setitem(sys.modules, "sounddevice", fake := PortAudio())
    for wait in ("_STARTUP_S", "_WATCHDOG_S", "_RETRY_S"):
        monkeypatch.setattr(listening, wait, 0.02)
    return fake


@pytest.fixture
def mono(portaudio):
    """An open microphone at 8 kHz."""
    portaudio.plug_in("USB Audio (hw:1,0)", 8000, 1)
    portaudio._initialize()
    with Microphone() as opened:
        yield opened


@pytest.mark.parametrize("channels", [2, 6])
def test_a_device_that_insists_on_its_own_format_is_mixed_down(portaudio, channels):
    portaudio.plug_in("Webcam", 48000, channels)
    portaudio._initialize()
    audio = np.random.default_rng(0).uniform(-1, 1, (4800, channels))
    portaudio.on_start = lambda stream: stream.deliver(audio)
    with Microphone() as mic:
        captured = np.concatenate([block.samples for block in mic.blocks(0.05)])
    assert mic.sample_rate == 48000
    np.testing.assert_allclose(captured, audio[:2400].mean(axis=1), atol=1e-6)
    assert portaudio.streams[-1].closed


def test_a_reference_channel_comes_apart_from_the_mean_of_the_others(portaudio):
    portaudio.plug_in("Array", 16000, 3)
    portaudio._initialize()
    audio = np.random.default_rng(0).uniform(-1, 1, (1600, 3))
    portaudio.on_start = lambda stream: stream.deliver(audio)
    (block,) = Microphone(reference_channel=0).blocks(0.1)
    np.testing.assert_allclose(block.samples, audio[:, 1:].mean(axis=1), atol=1e-6)
    np.testing.assert_allclose(block.reference, audio[:, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("wanted", "index"),
    [(None, 0), (2, 2), ("2", 2), ("headSET", 1), ("usb mic", 2), ("built", 0)],
)
def test_a_device_is_chosen_by_index_or_part_of_its_name(portaudio, wanted, index):
    for name in ("Built-in", "USB Mic Headset", "USB Mic"):
        portaudio.plug_in(name)
    portaudio.plug_in("Built-in", host_api=1)
    portaudio._initialize()
    Microphone(wanted).close()
    assert portaudio.streams[-1].device == index


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        ("usb", r"several microphones match 'usb': choose from 0 \(USB A\), 1 \(USB B\)$"),
        ("speakers", r"no microphone matches 'speakers': choose from 0 \(USB A\)"),
        (7, "no microphone matches 7"),
        ("studio", r"cannot open the microphone 'Studio' \(Invalid sample rate\)"),
    ],
)
def test_a_bad_choice_is_explained(portaudio, wanted, message):
    portaudio.plug_in("USB A")
    portaudio.plug_in("USB B")
    portaudio.plug_in("Speakers", channels=0)
    portaudio.plug_in("Studio", rate=384_000)
    portaudio._initialize()
    with pytest.raises(MicrophoneError, match=message):
        Microphone(wanted)


def test_audio_comes_through_whole_as_the_ring_wraps(portaudio, mono):
    audio = np.arange(8000 * 25, dtype=np.float32)
    pieces = iter(np.array_split(audio, 37))
    portaudio.on_start = lambda stream: stream.deliver(next(pieces))
    blocks = []
    for block in mono.blocks(25):
        blocks.append(block)
        portaudio.streams[-1].deliver(next(pieces, []))
    np.testing.assert_array_equal(np.concatenate([block.samples for block in blocks]), audio)
    assert not any(block.lost for block in blocks)


def test_overflows_and_overruns_are_marked_in_place_and_counted_apart(portaudio, mono):
    def speak(stream):
        stream.deliver([1] * 100)
        stream.deliver([2] * 100, overflow=True)
        stream.deliver([3] * 80_000)  # ten seconds more than the ring has room for
        stream.deliver([4] * 100)
        mono.stop()

    portaudio.on_start = speak
    blocks = list(mono.blocks())
    assert [(set(b.samples), b.lost) for b in blocks] == [({1}, False), ({2}, True), ({4}, True)]
    assert "too busy" in blocks[1].message
    assert "behind" in blocks[2].message
    assert mono.losses == {"overflow": 1, "overrun": 1}


def test_a_device_that_just_stops_is_found_again_by_name(portaudio, mono):
    portaudio.on_start = lambda stream: stream.deliver([len(portaudio.streams)] * 80)
    blocks = mono.blocks()
    assert set(next(blocks).samples) == {1}
    gone = next(blocks)
    assert (gone.state, len(gone.samples)) == ("lost", 0)

    portaudio.plugged.clear()
    portaudio.plug_in("Built-in", 8000, 1)
    portaudio.plug_in("USB Audio (hw:2,0)", 8000, 1)
    back = next(blocks)
    assert (back.state, back.lost, set(back.samples)) == ("back", True, {2})
    assert portaudio.streams[-1].device == 1
    assert mono.losses == {"unplugged": 1}


def test_a_stream_that_hangs_as_it_closes_is_left_behind(portaudio, mono, monkeypatch):
    monkeypatch.setattr(capture, "_CLOSE_S", 0.02)
    released = threading.Event()
    portaudio.streams.pop().close = released.wait
    portaudio.on_start = lambda _: [stream.deliver([1] * 80) for stream in portaudio.streams]
    blocks = mono.blocks()
    assert [next(blocks).state, next(blocks).state] == ["lost", "back"]
    released.set()


def test_a_timed_recording_ends_even_if_the_device_never_returns(portaudio, mono):
    portaudio.plugged.clear()
    assert [block.state for block in mono.blocks(0.1)] == ["lost"]


def test_stop_ends_the_wait_for_a_device(portaudio, mono):
    portaudio.plugged.clear()
    blocks = mono.blocks()
    assert next(blocks).state == "lost"
    mono.stop()
    assert list(blocks) == []


def test_without_portaudio_the_package_is_named(monkeypatch):
    def refuse(name, *arguments, real=builtins.__import__):
        if name == "sounddevice":
            raise OSError("PortAudio library not found")
        return real(name, *arguments)

    monkeypatch.setattr(builtins, "__import__", refuse)
    with pytest.raises(MicrophoneError, match="install libportaudio2"):
        Microphone()
