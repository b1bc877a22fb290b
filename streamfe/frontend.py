"""The front end: samples in, frames out."""

import hashlib
import json
import logging
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamfe.assembly import assemble, processing_stages, with_resamplers
from streamfe.audio.blocks import as_float
from streamfe.audio.samples import in_the_reference, not_audio, to_mono, to_reference
from streamfe.cleaning.cleaner import Cleaner
from streamfe.cleaning.model import cleaners_for
from streamfe.compensation.fcdcn import Mfcdcn
from streamfe.compensation.model import model_for
from streamfe.compensation.selection import Evidence
from streamfe.config import FILE_OPTIONS, Config
from streamfe.detection.model import detector_for
from streamfe.engine import snapshot
from streamfe.engine.compiler import native
from streamfe.engine.lanes import Floats
from streamfe.engine.pipeline import REFUSED, Pipeline
from streamfe.engine.sample_chain import SampleChain, SampleStage
from streamfe.engine.stage import Stage
from streamfe.engine.state import Stateful, named_parts
from streamfe.errors import OptionError
from streamfe.features.trace import KeepSpectrum
from streamfe.formats.cmvn import load_cmvn
from streamfe.frames import MARKS, EchoReport, Frames
from streamfe.migrations import migrate_snapshot
from streamfe.normalization.cmn import Moments, UtteranceCmn
from streamfe.presets import for_features_alone, resolve

MIN_SAMPLE_RATE, MAX_SAMPLE_RATE = 8000, 192_000
_INT16, _FLOAT32 = np.dtype(np.int16), np.dtype(np.float32)
_empty, _ndarray = np.empty, np.ndarray  # NumPy's module makes each look-up slow
_NO_SAMPLES, _NO_ROWS = np.empty(0, _FLOAT32), np.empty((0, 0), _FLOAT32)
_NO_INT16 = np.empty(0, _INT16)


class FrontEnd:
    """One stream of audio, and all that has been learned about it.

    `preset` names an entry of `PRESETS`, or is a `Config`, and `options` override it.
    `sample_rate` is that of the audio to be pushed, from 8000 to 192000 Hz. With `trace`, each
    row of `frames.marks` ends with the mel spectrum as it was heard, in dB.

    `notices` lists what the user should know of this stream, such as a limit that was passed. Each
    sentence is added once, and is also logged.

    Whatever needs compiling is compiled here. Use a front end from one thread at a time.
    """

    def __init__(
        self,
        preset: str | Config = "robust",
        sample_rate: float = 16000,
        *,
        trace: bool = False,
        **options: Any,
    ) -> None:
        self.config = resolve(preset, options)
        self.sample_rate = checked_rate(sample_rate)
        self._model = model_for(self.config)
        self._detector = detector_for(self.config)
        self._cleaners = cleaners_for(self.config)
        self._cmvn = load_cmvn(self.config.cmvn) if self.config.cmvn else None
        self.dim = self.config.dim
        self.frame_rate = self.config.frame_rate
        chooses = self.config.compensation in ("sdcn", "fcdcn", "mfcdcn", "imfcdcn")
        self.environments = self._model.environments if self._model and chooses else ()
        self._trace = trace
        self.notices: list[str] = []
        self._marks = MARKS + (self.config.bands if trace else 0) + 1  # the probability is last
        self.frame_count = self.sample_count = self.audio_count = 0
        self.reset()
        stride = self.config.stack_stride
        self.lookahead_frames = -(-int(self._pipeline.lookaheads.sum()) // stride)
        self.fingerprint = self._fingerprint()

    def push(self, samples: ArrayLike, reference: ArrayLike | None = None) -> Frames:
        """Take in int16, or floats in [-1, 1], of shape (n,) or (n, channels) and any length.

        `reference` is what the loudspeaker played meanwhile, at the same rate and of the same
        length. Left out, it is silence. Samples that are refused leave the stream as it was.
        """
        # In 10 ms chunks this method costs as much as the frame does, so it does little.
        heard: Any = samples
        played: Any
        if type(heard) is _ndarray and heard.dtype is _INT16 and heard.strides == (2,):
            run, played = self._push_int16, _NO_INT16
        elif type(heard) is _ndarray and heard.dtype is _FLOAT32 and heard.strides == (4,):
            run, played = self._push_floats, _NO_SAMPLES
        else:
            heard = to_mono(heard)
            run, played = self._push_int16 if heard.itemsize == 2 else self._push_floats, heard[:0]
        length = len(heard)
        if reference is not None:
            checked = to_reference(reference, length)
            if not self._takes_reference:
                self._tell("the reference has no effect without echo=cancel")
            elif checked.itemsize == heard.itemsize:
                played = checked
            else:
                run, heard, played = self._push_floats, as_float(heard), as_float(checked)
        room = (length + self._spare) // self._hop
        features = _empty((room, self.dim), _FLOAT32)
        marks = _empty((room, self._marks), _FLOAT32)
        audio, audio_start = None, self.audio_count
        if self._chain is None:
            count = run(self._address, heard, features, marks)
        elif self._gives_audio:
            audio = _empty(length * self._rate // self.sample_rate + self._spare_audio, _FLOAT32)
            count, made = run(self._address, heard, played, False, features, marks, audio)
            audio, self.audio_count = audio[:made], audio_start + made
        else:
            count, _ = run(self._address, heard, played, False, features, marks, _NO_SAMPLES)
        if count < 0:
            raise not_audio(heard) if count == REFUSED else in_the_reference(not_audio(played))
        if self._utterance_lines:
            self._check_held_frames()
        start = self.frame_count
        self.frame_count = start + count
        self.sample_count += length
        features = features[:count] if count < room else features
        return Frames(features, start, marks, self.environments, False, True, audio, audio_start)

    def flush(self) -> Frames:
        """End the utterance: return what was held back, and keep the adaptation."""
        unframed = self._spare_audio + self.config.window_samples
        room = self.lookahead_frames + unframed // self.config.hop_samples + 4
        features = _empty((room, self.dim), _FLOAT32)
        marks = _empty((room, self._marks), _FLOAT32)
        audio = _empty(self._spare_audio, _FLOAT32)
        pipeline, count, made = self._pipeline, 0, 0
        if self._chain:
            count, made = self._push_floats(
                self._address, _NO_SAMPLES, _NO_SAMPLES, True, features, marks, audio
            )
            self._chain.end_utterance()
        count += self._flush(pipeline.address, features[count:], marks[count:])
        frames = Frames(
            features[:count].copy(),
            self.frame_count,
            marks[:count].copy(),
            self.environments,
            closes_utterance=bool(pipeline.speech),
            with_probability=True,
            audio=audio[:made] if self._gives_audio else None,
            audio_start=self.audio_count,
        )
        pipeline.end_utterance()
        self.frame_count += count
        self.audio_count += made
        return frames

    def reset(self) -> None:
        """Forget everything."""
        config = self.config
        self._rate, self._gives_audio = config.analysis_rate, config.audio
        front = with_resamplers(self.sample_rate, self._sample_stages(), self._rate)
        pipeline = self._pipeline = assemble(
            config,
            front,
            self._stages(),
            self.dim,
            self._detector,
            len(self.environments),
            self._trace,
        )
        parts: list[Stateful] = [pipeline, pipeline.framer, *pipeline.stages, *front]
        self._chain = None
        if front or config.audio:
            self._chain = SampleChain(self.sample_rate, front, pipeline, config.audio)
            parts.append(self._chain)
        self._address = (self._chain or pipeline).address
        self._push_int16, self._push_floats = self._entrance(_NO_INT16), self._entrance(_NO_SAMPLES)
        self._flush = native(Pipeline.flush, pipeline, _NO_ROWS, _NO_ROWS)
        self._parts = dict(named_parts(parts))
        self._takes_reference = any(stage.takes_reference for stage in front)
        holders = (s for s in pipeline.stages if isinstance(s, Mfcdcn | UtteranceCmn))
        self._utterance_lines = [stage.line for stage in holders]
        self._plan_room(front)
        self.frame_count = self.sample_count = self.audio_count = 0

    def _entrance(self, samples: NDArray[Any]) -> Callable[..., Any]:
        """The kernel that takes samples of this type, and a reference of the same."""
        rows = _NO_ROWS, _NO_ROWS
        if self._chain is None:
            return native(Pipeline.push, self._pipeline, samples, *rows)
        return native(SampleChain.push, self._chain, samples, samples, False, *rows, _NO_SAMPLES)

    def _plan_room(self, front: list[SampleStage]) -> None:
        """A push of n samples finishes at most (n + spare) // hop rows."""
        config = self.config
        self._hop = config.hop_samples * config.stack_stride * self.sample_rate // self._rate
        exact = config.edges in ("snip", "pad") and config.stack_stride == 1
        self._spare = self._hop - 1 if exact else 2 * self._hop
        self._spare_audio = self._chain.spare if self._chain else 0
        if not all(stage.is_steady for stage in front):
            self._spare += self._spare_audio * self.sample_rate // self._rate + 1

    def _check_held_frames(self) -> None:
        if any(line.sent for line in self._utterance_lines):
            limit = self.config.max_held_frames
            self._tell(
                f"an utterance is longer than max_held_frames ({limit:,} frames, "
                f"{limit / self.config.hop_rate:g} s), so its first frames are normalised by only "
                "a part of it: raise max_held_frames, or cut the audio shorter"
            )

    def _tell(self, notice: str) -> None:
        if notice not in self.notices:
            self.notices.append(notice)
            logging.getLogger("streamfe").warning(notice)

    def mark_gap(self) -> None:
        """Say that audio was lost here. The next frame is flagged `lost`."""
        self._pipeline.lost = True

    def snapshot(self) -> bytes:
        """The stream's whole state, from which any process can continue it."""
        return snapshot.save(self._parts, self.fingerprint, self.frame_count, self.sample_count)

    def restore(self, state: bytes) -> None:
        """Continue from a snapshot. One that is refused leaves the stream as it was."""
        before = dict(vars(self))
        try:
            self.reset()
            counts = snapshot.load(self._parts, self.fingerprint, state, migrate_snapshot)
        except BaseException:
            vars(self).update(before)
            raise
        self.frame_count, self.sample_count = counts
        self.audio_count = self._chain.given_in_all if self._chain and self.config.audio else 0

    @property
    def echo(self) -> EchoReport | None:
        """The echo's delay and how much of it is removed now, or None with no canceller."""
        reports = (stage.echo for stage in (self._chain.stages if self._chain else ()))
        return next(filter(None, reports), None)

    @property
    def distortions(self) -> dict[str, float]:
        """Each environment's running distortion, the lowest being the best fit."""
        for part in self._parts.values():
            if isinstance(part, Evidence):
                return dict(zip(self.environments, part.distortions.tolist(), strict=True))
        return {}

    @property
    def cmn_mean(self) -> NDArray[np.float64] | None:
        """The mean that CMN subtracts now. A later stream can start from it as `cmn_prior`."""
        means = [part.mean for part in self._parts.values() if isinstance(part, Moments)]
        return means[-1].copy() if means and self.config.cmn != "none" else None

    def _sample_stages(self) -> list[SampleStage]:
        """Those that clean the audio. Resamplers are put around them as needed."""
        return [Cleaner(self._cleaners)] if self._cleaners else []

    def _stages(self) -> list[Stage]:
        return processing_stages(self.config, self._model, self._cmvn)

    def __getstate__(self) -> dict[str, Any]:
        """Kernels hold addresses, so a copy or a pickle is built anew and given a snapshot."""
        arguments = {**dict(self.config), "sample_rate": self.sample_rate, "trace": self._trace}
        return {"arguments": arguments, "snapshot": self.snapshot(), "spectra": self._spectra()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        FrontEnd.__init__(self, Config(), **state["arguments"])
        self.restore(state["snapshot"])
        for ours, theirs in zip(self._spectra(), state["spectra"], strict=True):
            ours[:] = theirs

    def _spectra(self) -> list[Floats]:
        """The trace of the frames that are held back, which snapshots omit."""
        return [s.spectra for s in self._pipeline.stages if isinstance(s, KeepSpectrum)]

    def _fingerprint(self) -> str:
        # Files count by their content. Where the choice of detector changes no feature, it is
        # left out, and a snapshot shows by its arrays which one made it.
        unnamed = {*FILE_OPTIONS, "detector"}
        options = {k: v for k, v in self.config.changed().items() if k not in unnamed}
        identity = [options, self.sample_rate, self._model and self._model.digest]
        if self._detector and (self.config.detector_model or self.config.adapt_to == "speech"):
            identity.append(self._detector.digest)
        if self._cmvn:
            identity.append(self._cmvn.digest)
        identity += [model.digest for model in self._cleaners.values()]
        return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]


def extract(
    samples: ArrayLike, sample_rate: float, preset: str | Config = "robust", **options: Any
) -> Floats:
    """The features of one recording, of shape (frames, dim): a push and a flush."""
    options.pop("trace", None)  # it adds only to the marks
    front_end = FrontEnd(for_features_alone(resolve(preset, options)), sample_rate)
    body, tail = front_end.push(samples).features, front_end.flush().features
    return np.concatenate([body, tail]) if len(tail) else body


def checked_rate(rate: Any) -> int:
    try:
        if float(rate).is_integer() and MIN_SAMPLE_RATE <= float(rate) <= MAX_SAMPLE_RATE:
            return int(float(rate))
    except (TypeError, ValueError, OverflowError):
        pass
    raise OptionError(
        f"sample_rate must be a whole number of Hz from {MIN_SAMPLE_RATE} to {MAX_SAMPLE_RATE}, "
        f"not {rate!r:.40}"
    )
