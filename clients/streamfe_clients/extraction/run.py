"""Runs a front end over recordings, several at a time, and goes on past the bad ones."""

import io
import logging
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO

from streamfe.audio.blocks import Block
from streamfe.audio.channels import Selection
from streamfe.audio.files import AudioFile, naming
from streamfe.config import Config
from streamfe.errors import AudioError
from streamfe.formats.cmvn import Statistics
from streamfe.frontend import checked_rate
from streamfe_clients.extraction.cutting import cut_segments
from streamfe_clients.extraction.inputs import Recording
from streamfe_clients.extraction.outputs import Output, inside
from streamfe_clients.extraction.plot import Sketch
from streamfe_clients.extraction.sinks import Sink
from streamfe_clients.extraction.speakers import FrontEnds
from streamfe_clients.extraction.threads import in_order
from streamfe_clients.extraction.trimming import Trimmer
from streamfe_clients.reading import Reading, as_block, push

Job = list[Recording]  # what one thread does in order: one recording, or one speaker's
Outcomes = dict[str, Sink | AudioError]  # by key. What was stopped before its end is absent
Advance = Callable[[float], None]


class _StoppedError(Exception):
    pass


@dataclass
class Extraction:
    config: Config
    output: Output | None
    reading: Reading
    trim_silence: bool = False
    plot: Path | None = None
    many: bool = False
    statistics: Statistics | None = None
    per_speaker: bool = False
    stopping: threading.Event = field(default_factory=threading.Event)
    _told_of_averaging: bool = False

    def drafts(self) -> IO[bytes]:
        """A file for `open`. Close it once its results have been kept."""
        return self.output.drafts() if self.output else io.BytesIO()

    @contextmanager
    def open(self, key: str, drafts: IO[bytes]) -> Iterator[Sink]:
        """For one utterance's frames. If the block ends well, pass the sink to `keep`."""
        config = self.config
        trim = Trimmer(config.dim, config.stack_stride) if self.trim_silence else None
        sketch = Sketch(config.dim) if self.plot else None
        with self.output.open(key, drafts) if self.output else nullcontext() as matrix:
            sink = Sink(trim, matrix, sketch, self.statistics and Statistics(config.dim))
            yield sink
        sink.trim = sink.sketch = None  # thousands of sinks may be waiting to be kept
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
        self, work: list[Job], jobs: int | None, advance: Advance
    ) -> Generator[Outcomes, None, None]:
        """Outcomes in the order of `work`. `advance` is told of each fraction of a job done."""
        results = in_order(lambda job: self._do(job, advance), work, jobs, self.stopping)
        with closing(results):
            for outcomes, drafts in results:
                with drafts:
                    yield outcomes

    def _do(self, job: Job, advance: Advance) -> tuple[Outcomes, IO[bytes]]:
        outcomes: Outcomes = {}
        drafts, front_ends = self.drafts(), FrontEnds(self.config, carry_on=self.per_speaker)
        for recording in job:
            try:
                for key, audio, blocks in self._utterances(
                    recording, lambda share: advance(share / len(job))
                ):
                    outcomes[key] = self._extract(key, audio, blocks, front_ends, drafts)
            except _StoppedError:
                break
            except AudioError as error:
                outcomes |= {key: error for key in recording.keys if key not in outcomes}
        return outcomes, drafts

    def _extract(
        self,
        key: str,
        audio: AudioFile,
        blocks: Iterator[Block],
        front_ends: FrontEnds,
        drafts: IO[bytes],
    ) -> Sink | AudioError:
        has_reference = self.reading.reference_channel is not None
        try:
            with (
                front_ends.for_utterance(key, audio.sample_rate) as front_end,
                self.open(key, drafts) as sink,
            ):
                for block in blocks:
                    with naming(audio):
                        frames = push(front_end, as_block(block, has_reference))
                    sink.add(frames)
                sink.add(front_end.flush())
        except AudioError as error:
            return error.with_traceback(None)  # which would hold on to the front end
        return sink

    def _utterances(
        self, recording: Recording, advance: Advance
    ) -> Iterator[tuple[str, AudioFile, Iterator[Block]]]:
        if self.stopping.is_set():
            raise _StoppedError
        if isinstance(recording.source, AudioError):
            raise recording.source
        reading, segments = self.reading, recording.segments
        named = [segment.channel is not None for segment in segments]
        if picks := any(named):  # each segment then picks from all the channels
            reading = replace(reading, channel=None, reference_channel=None)
        with reading.open(recording.source, downmix=not picks) as audio:
            with naming(audio):
                checked_rate(audio.sample_rate)
            blocks = self._blocks(audio, advance, live=not isinstance(recording.source, Path))
            if recording.is_listed and not (segments and all(named)):
                self._tell_of_averaging(audio)
            if not segments:
                yield recording.key, audio, blocks
                return
            for segment, cut in cut_segments(audio, blocks, segments):
                yield (
                    segment.key,
                    audio,
                    self._picked(segment.channel, audio, cut) if picks else cut,
                )

    def _picked(
        self, channel: int | None, audio: AudioFile, blocks: Iterator[Block]
    ) -> Iterator[Block]:
        channel = self.reading.channel if channel is None else channel
        selection = Selection(channel, self.reading.reference_channel)
        if problem := selection.problem(audio.channels):
            raise AudioError(f"{audio.name} {problem}")
        for block in blocks:
            yield selection.pick(block.reshape(len(block), -1))

    def _tell_of_averaging(self, audio: AudioFile) -> None:
        chosen = self.reading.channel is not None or self.reading.reference_channel is not None
        if audio.channels > 1 and not chosen and not self._told_of_averaging:
            self._told_of_averaging = True
            logging.getLogger("streamfe").warning(
                "%s has %d channels. They are averaged, here and in any other such recording, "
                "where Kaldi would take the first: --channel 0 does that",
                *(audio.name, audio.channels),
            )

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
