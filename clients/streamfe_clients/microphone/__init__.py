"""Live audio from an input device, through PortAudio."""

from streamfe_clients.microphone.devices import Device, MicrophoneError, input_devices
from streamfe_clients.microphone.listening import Microphone
from streamfe_clients.reading import Block, frames_of

__all__ = ["Block", "Device", "Microphone", "MicrophoneError", "frames_of", "input_devices"]
