"""Runs a front end over recordings, several at a time, and goes on past the bad ones."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path

from streamfe.audio.blocks import Block
from streamfe.audio.files import AudioFile, NoHeaderError, PcmLayout, naming, open_audio
from streamfe.config import Config
from streamfe.errors import AudioError
from streamfe.formats.cmvn import Statistics
from streamfe.frontend import FrontEnd
from streamfe_clients.extraction.cutting import cut_segments
from streamfe_clients.extraction.inputs import Recording
from streamfe_clients.extraction.outputs import Output, inside
from streamfe_clients.extraction.plot import Sketch
from streamfe_clients.extraction.sinks import Sink
from streamfe_clients.extraction.trimming import Trimmer

Outcomes = dict[str, Sink | AudioError]  # by key. What was stopped before its end is absent
Advance = Callable[[float], None]


class _StoppedError(Exception):
    pass


def _result(future: Future[Outcomes]) -> Outcomes:
    """Waits in short spells, because on Windows Ctrl-C does not interrupt a wait on a lock."""
    while not future.done():
        wait([future], timeout=0.1)
    return future.result()


@dataclass
class Extraction:
    config: Config
    output: Output | None
    channel: int | None = None
    raw: PcmLayout | None = None
    trim_silence: bool = False
    plot: Path | None = None
    many: bool = False
    statistics: Statistics | None = None
    stopping: threading.Event = field(default_factory=threading.Event)

    @contextmanager
    def open(self, key: str) -> Iterator[Sink]:
        """For one utterance's frames. If the block ends well, pass the sink to `keep`."""
        config = self.config
        trim = Trimmer(config.dim, config.stack_stride) if self.trim_silence else None
        sketch = Sketch(config.dim) if self.plot else None
        with self.output.open(key) if self.output else nullcontext() as matrix:
            sink = Sink(trim, matrix, sketch, self.statistics and Statistics(config.dim))
            yield sink
        if self.plot and sketch and sink.rows:
            path = inside(self.plot, key, "png") if self.many else self.plot
            cepstral = config.feature != "fbank" or config.deltas > 0
            sketch.save(path, key, config.frame_rate, scale_rows=cepstral)

    def keep(self, key: str, sink: Sink) -> None:
        if self.output and sink.matrix:
            self.output.keep(key, sink.matrix)
        if self.statistics and sink.statistics:
            self.statistics.matrix += sink.statistics.matrix

    def run(
        self, recordings: list[Recording], jobs: int, advance: Advance
    ) -> Generator[Outcomes, None, None]:
        """Outcomes in the order of `recordings`. `advance` is told of each fraction of one done."""
        if jobs == 1 or len(recordings) == 1:
            for recording in recordings:
                yield self._extract(recording, advance)
            return
        # Threads suffice, as decoders and kernels release the GIL, and they share compiled code.
        pending: deque[Future[Outcomes]] = deque()
        with ThreadPoolExecutor(jobs) as pool:
            try:
                for recording in recordings:
                    pending.append(pool.submit(self._extract, recording, advance))
                    while pending and (len(pending) > 2 * jobs or recording is recordings[-1]):
                        yield _result(pending.popleft())
            finally:
                if pending:
                    self.stopping.set()

    def _extract(self, recording: Recording, advance: Advance) -> Outcomes:
        outcomes: Outcomes = {}
        try:
            if self.stopping.is_set():
                raise _StoppedError
            if isinstance(recording.source, AudioError):
                raise recording.source
            segments, channel = recording.segments, self.channel
            if segments and any(segment.channel is not None for segment in segments):
                segments = tuple(
                    replace(s, channel=channel) if s.channel is None else s for s in segments
                )
                channel = None
            with open_audio(recording.source, channel, raw=self.raw) as audio:
                blocks = self._blocks(audio, advance, live=not isinstance(recording.source, Path))
                if segments:
                    outcomes.update(cut_segments(audio, blocks, segments, self.config, self.open))
                else:
                    outcomes[recording.key] = self._whole(recording.key, audio, blocks)
        except _StoppedError:
            pass
        except AudioError as error:
            if isinstance(error, NoHeaderError):
                error = AudioError(f"{error}. If it is raw PCM, give --sample-rate")
            outcomes = dict.fromkeys(recording.keys, error) | outcomes
        return {key: outcomes[key] for key in recording.keys if key in outcomes}

    def _whole(self, key: str, audio: AudioFile, blocks: Iterator[Block]) -> Sink:
        with naming(audio):
            front_end = FrontEnd(self.config, audio.sample_rate)
        with self.open(key) as sink:
            for block in blocks:
                with naming(audio):
                    frames = front_end.push(block)
                sink.add(frames)
            sink.add(front_end.flush())
        return sink

    def _blocks(self, audio: AudioFile, advance: Advance, *, live: bool) -> Iterator[Block]:
        try:
            for block in audio.blocks():
                yield block
                advance(len(block) / audio.length if audio.length else 0)
                if self.stopping.is_set():
                    break
        except AudioError:
            if not self.stopping.is_set():  # Ctrl-C cuts a pipe short, which is no fault of its
                raise
        if self.stopping.is_set() and not live:
            raise _StoppedError  # half a file's features could be mistaken for all of them
