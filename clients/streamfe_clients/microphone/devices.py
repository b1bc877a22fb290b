"""The input devices that PortAudio offers, and choosing among them."""

import ctypes
import re
import sys
from dataclasses import dataclass, replace
from typing import Any

from streamfe.errors import StreamfeError

_MME_NAME_LENGTH = 31


class MicrophoneError(StreamfeError):
    """No PortAudio, no such device, or a device that cannot be opened."""

    code = "no_microphone"


@dataclass(frozen=True, slots=True)
class Device:
    index: int
    name: str
    host_api: str
    channels: int
    sample_rate: int
    is_default: bool


def input_devices() -> list[Device]:
    """The devices that can record."""
    portaudio = load_portaudio()
    host_apis = portaudio.query_hostapis()
    devices = [
        Device(
            index=info["index"],
            name=info["name"],
            host_api=host_apis[info["hostapi"]]["name"],
            channels=info["max_input_channels"],
            sample_rate=round(info["default_samplerate"]),
            is_default=info["index"] == portaudio.default.device[0],
        )
        for info in portaudio.query_devices()
        if info["max_input_channels"] > 0
    ]
    return [_with_full_name(device, devices) for device in devices]


def _with_full_name(device: Device, devices: list[Device]) -> Device:
    """Windows's MME cuts names short, but its other host APIs list the same device in full."""
    if not _may_be_cut(device):
        return device
    longer = {d.name for d in devices if d.name.startswith(device.name)} - {device.name}
    return replace(device, name=longer.pop()) if len(longer) == 1 else device


def _may_be_cut(device: Device) -> bool:
    return device.host_api == "MME" and len(device.name) == _MME_NAME_LENGTH


def join_com() -> None:
    """WASAPI needs COM on each thread that uses it, and PortAudio sets it up only on the first."""
    if sys.platform == "win32":
        ctypes.windll.ole32.CoInitialize(None)  # harmless where it has been done


def load_portaudio() -> Any:
    join_com()
    try:
        import sounddevice
    except OSError:
        raise MicrophoneError(
            "the microphone needs the PortAudio library: install libportaudio2 "
            "(Debian, Ubuntu) or portaudio (Fedora, Arch, Alpine)"
        ) from None
    except Exception as error:  # its own error class is out of reach when the import fails
        raise MicrophoneError(f"the sound system did not start: {error}") from None
    return sounddevice


def choose_device(devices: list[Device], wanted: int | str | None) -> Device:
    if not devices:
        raise MicrophoneError("no microphone was found: plug one in, or check the sound settings")
    if wanted is None:
        return next((device for device in devices if device.is_default), devices[0])
    text = str(wanted).strip().casefold()
    if text.isdecimal():
        matches = [device for device in devices if str(device.index) == text]
    else:
        matches = [device for device in devices if text == device.name.casefold()] or [
            device
            for device in devices
            if text in device.name.casefold()
            or (_may_be_cut(device) and text.startswith(device.name.casefold()))
        ]
    # Windows lists one device under each of its host APIs, which is no ambiguity.
    if len({device.name for device in matches}) == 1:
        return matches[0]
    problem = "several microphones match" if matches else "no microphone matches"
    choices = ", ".join(f"{device.index} ({device.name})" for device in matches or devices)
    raise MicrophoneError(f"{problem} {wanted!r}: choose from {choices}")


def find_again(device: Device) -> Device:
    """The device as it is listed now. Every stream must have been closed."""
    portaudio = load_portaudio()
    try:
        # PortAudio lists devices only as it starts, and has no other way to refresh.
        if portaudio._initialized:
            portaudio._terminate()
        portaudio._initialize()
        for listed in input_devices():
            if _identity(listed) == _identity(device):
                return listed
    except portaudio.PortAudioError as error:
        raise MicrophoneError(f"the sound system did not start: {error}") from None
    raise MicrophoneError(f"the microphone {device.name!r} is not plugged in")


def _identity(device: Device) -> tuple[str, str]:
    # ALSA's names end in a card number, which may change when the device is plugged in again.
    return device.host_api, re.sub(r"\(hw:\d+,", "(hw:", device.name)
