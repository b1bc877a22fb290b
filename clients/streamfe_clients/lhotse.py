"""streamfe as a Lhotse feature extractor, so that a model trains on what it will be served."""

from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from streamfe.config import Config
from streamfe.errors import AudioError, MissingExtraError, OptionError
from streamfe.frontend import FrontEnd, extract
from streamfe.presets import for_features_alone, resolve

try:
    from lhotse import CutSet, Fbank
    from lhotse.features.base import FeatureExtractor, register_extractor
    from lhotse.features.io import default_features_storage_backend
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

    def extract_from_samples_and_store(
        self, samples: Any, storage: Any, sampling_rate: int, *more: Any, **named: Any
    ) -> Any:
        self._check_storable(sampling_rate)
        store = super().extract_from_samples_and_store
        return store(samples, storage, sampling_rate, *more, **named)

    def extract_from_recording_and_store(self, recording: Any, *more: Any, **named: Any) -> Any:
        self._check_storable(recording.sampling_rate)
        return super().extract_from_recording_and_store(recording, *more, **named)

    def compute_per_speaker(
        self,
        cuts: Any,
        storage_path: str | Path,
        num_jobs: int = 1,
        *,
        storage_type: Any = None,
        executor: Executor | None = None,
    ) -> Any:
        """As `cuts.compute_and_store_features`, with each speaker's cuts, in order, as one stream.

        The folder `storage_path` gets one store for each job. Jobs are threads, unless an
        `executor` is given.
        """
        if num_jobs < 1:
            raise OptionError(f"num_jobs must be 1 or more, not {num_jobs}")
        cuts = list(cuts)
        speakers: dict[str, list[tuple[int, Any]]] = {}
        for index, cut in enumerate(cuts):
            speakers.setdefault(_speaker_of(cut), []).append((index, cut))
        Path(storage_path).mkdir(parents=True, exist_ok=True)
        streams, kind = list(speakers.values()), storage_type or default_features_storage_backend()
        with nullcontext(executor) if executor else ThreadPoolExecutor(num_jobs) as pool:
            jobs = [
                pool.submit(
                    _store_streams,
                    *(
                        self.config,
                        streams[job::num_jobs],
                        kind,
                        Path(storage_path, f"feats-{job}"),
                    ),
                )
                for job in range(min(num_jobs, len(streams)))
            ]
            stored = {index: cut for job in jobs for index, cut in job.result()}
        return CutSet.from_cuts(stored[index] for index in range(len(cuts)))

    def _check_storable(self, rate: int) -> None:
        if not self._has_whole_hops(rate):
            raise AudioError(
                f"Lhotse cannot store rows {1000 * self.frame_shift:g} ms apart for audio at "
                f"{rate} Hz, where that is no whole number of samples: call "
                f"cuts.resample({self._front_end.analysis_rate}) first"
            )

    def _has_whole_hops(self, rate: int) -> bool:
        return round(self.frame_shift * rate, 9).is_integer()

    def _rows(self, samples: NDArray[Any], rate: int) -> NDArray[np.float32]:
        config = self._front_end
        if self._has_whole_hops(rate):
            wanted = compute_num_frames_from_samples(len(samples), self.frame_shift, rate)
        else:  # Lhotse's own count would round the hop, and gain a row every few seconds
            wanted = int(len(samples) / rate / self.frame_shift + 0.5)
        rows = self._served(samples, rate)
        if wanted and not len(rows):  # less than one window
            room = round(rate * (config.window_ms + config.hop_ms) / 1000)
            rows = extract(np.pad(samples, (0, room)), rate, config)
        return rows.take(np.arange(wanted), axis=0, mode="clip") if wanted else rows[:0]

    def _served(self, samples: NDArray[Any], rate: int) -> NDArray[np.float32]:
        return extract(samples, rate, self._front_end)


class _OneStream(StreamfeExtractor):
    """Each cut carries on from the last, as the utterances of a live stream do."""

    _stream: FrontEnd | None = None

    def _served(self, samples: NDArray[Any], rate: int) -> NDArray[np.float32]:
        stream = self._stream = self._stream or FrontEnd(for_features_alone(self._front_end), rate)
        if rate != stream.sample_rate:
            raise AudioError(
                f"one speaker has cuts at {stream.sample_rate} and at {rate} Hz, and a stream has "
                "one rate: call cuts.resample first"
            )
        return np.concatenate([stream.push(samples).features, stream.flush().features])


def _speaker_of(cut: Any) -> str:
    speakers = {supervision.speaker for supervision in cut.supervisions}
    if len(speakers) != 1 or None in speakers or getattr(cut, "num_channels", 1) != 1:
        raise OptionError(
            f"the cut {cut.id} must have one channel and supervisions of one speaker: call "
            "cuts.trim_to_supervisions(keep_overlapping=False) first"
        )
    return str(speakers.pop())


def _store_streams(
    config: StreamfeConfig, streams: list[list[tuple[int, Any]]], storage_type: Any, path: Path
) -> list[tuple[int, Any]]:
    stored = []
    with storage_type(path) as storage:
        for stream in streams:
            extractor = _OneStream(config)
            stored += [(i, cut.compute_and_store_features(extractor, storage)) for i, cut in stream]
    return stored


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
