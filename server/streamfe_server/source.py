"""Audio that the server captures itself, as the caller of `run` describes it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray


class Block(Protocol):
    @property
    def samples(self) -> NDArray[np.float32]: ...
    @property
    def lost(self) -> bool: ...
    @property
    def state(self) -> str | None: ...
    @property
    def message(self) -> str: ...


class Device(Protocol):
    """What `streamfe_clients.microphone.Microphone` offers.

    If it has a true `has_reference`, each block has a `reference`: what the loudspeaker played.
    """

    name: str
    sample_rate: int

    def blocks(self) -> Iterator[Block]: ...
    def stop(self) -> None: ...


@dataclass(frozen=True)
class Source:
    """A device to publish as `name`. The file `state` keeps its adaptation between runs."""

    device: Device
    preset: str = "robust"
    options: Mapping[str, Any] = field(default_factory=dict)
    state: Path | None = None
    name: str = "mic"
