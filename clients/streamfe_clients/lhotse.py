"""streamfe as a Lhotse feature extractor, so that a model trains on what it will be served."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from streamfe.config import Config
from streamfe.errors import AudioError, MissingExtraError
from streamfe.frontend import extract
from streamfe.presets import resolve

try:
    from lhotse import Fbank
    from lhotse.features.base import FeatureExtractor, register_extractor
    from lhotse.utils import compute_num_frames_from_samples
except ModuleNotFoundError:
    raise MissingExtraError("StreamfeExtractor", "lhotse") from None


@dataclass
class StreamfeConfig:
    preset: str = "robust"
    options: dict[str, Any] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        values = resolve(self.preset, self.options).model_dump(mode="json")
        return {"preset": self.preset, "options": {name: values[name] for name in self.options}}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return cls(**data)


@register_extractor
class StreamfeExtractor(FeatureExtractor):  # type: ignore[misc]
    """`StreamfeExtractor(preset="zipformer", **options)`. Every cut starts cold.

    Lhotse stores a fixed number of rows for a duration. Where a preset gives a row or two fewer,
    its last is repeated, and any more are left off.
    """

    name = "streamfe"
    config_type = StreamfeConfig

    def __init__(self, preset: str | StreamfeConfig = "robust", **options: Any) -> None:
        config = options.pop("config", preset)  # the name under which Lhotse gives one
        super().__init__(StreamfeConfig(config, options) if isinstance(config, str) else config)
        self._front_end = resolve(self.config.preset, self.config.options)
        if _holds_log_energies(self._front_end):
            self.name = _LogEnergies.name

    @property
    def frame_shift(self) -> float:
        return 1 / self._front_end.frame_rate

    def feature_dim(self, sampling_rate: int) -> int:
        return self._front_end.dim

    def extract(self, samples: Any, sampling_rate: int) -> Any:
        """From (n,) or (1, n) to (rows, dim), and from several channels to one such for each."""
        if hasattr(samples, "numpy"):  # a tensor
            return samples.new_tensor(self.extract(samples.detach().cpu().numpy(), sampling_rate))
        channels = np.atleast_2d(samples)
        if channels.ndim > 2 or len(channels) > max(channels.shape[1], 1):
            raise AudioError(f"Lhotse's audio is (channels, samples), not {channels.shape}")
        rows = np.stack([self._rows(channel, sampling_rate) for channel in channels])
        return rows[0] if len(rows) == 1 else rows

    def _rows(self, samples: NDArray[Any], rate: int) -> NDArray[np.float32]:
        config = self._front_end
        wanted = compute_num_frames_from_samples(len(samples), self.frame_shift, rate)
        rows = extract(samples, rate, config)
        if wanted and not len(rows):  # less than one window
            room = round(rate * (config.window_ms + config.hop_ms) / 1000)
            rows = extract(np.pad(samples, (0, room)), rate, config)
        return rows.take(np.arange(wanted), axis=0, mode="clip") if wanted else rows[:0]


@register_extractor
class _LogEnergies(StreamfeExtractor):
    """Lhotse mixes stored features by their extractor's name, and these alone can be mixed."""

    name = "streamfe-fbank"
    mix = staticmethod(Fbank.mix)
    compute_energy = staticmethod(Fbank.compute_energy)
    scale = staticmethod(Fbank.scale)


def _holds_log_energies(config: Config) -> bool:
    plain = {config.cmn, config.rasta, config.compensation} == {"none"} and not config.cmvn
    return plain and config.feature == "fbank" and config.log != "whisper" and not config.deltas
