"""Runs a front end over recordings, several at a time, and goes on past the bad ones."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from pathlib import Path

from streamfe.audio.files import AudioFile, NoHeaderError, PcmLayout, naming, open_audio
from streamfe.config import Config
from streamfe.errors import AudioError
from streamfe.formats.writers import Writer
from streamfe.frames import Frames
from streamfe.frontend import FrontEnd
from streamfe_clients.extraction.inputs import Recording
from streamfe_clients.extraction.outputs import Output, inside
from streamfe_clients.extraction.plot import Sketch
from streamfe_clients.extraction.trimming import Trimmer

Outcome = Writer | AudioError | None  # None: stopped before its end


class _StoppedError(Exception):
    pass


def _result(future: Future[Outcome]) -> Outcome:
    """Waits in short spells, because on Windows Ctrl-C does not interrupt a wait on a lock."""
    while not future.done():
        wait([future], timeout=0.1)
    return future.result()


@dataclass
class Extraction:
    config: Config
    output: Output
    channel: int | None = None
    raw: PcmLayout | None = None
    trim_silence: bool = False
    plot: Path | None = None
    many: bool = False
    stopping: threading.Event = field(default_factory=threading.Event)

    def write(self, key: str, dim: int, stream: Iterable[Frames]) -> Writer:
        """Write one recording's frames, trimmed and plotted if that was asked for."""
        trim = Trimmer(dim) if self.trim_silence else None
        sketch = Sketch(dim)
        with self.output.open(key) as matrix:
            for frames in stream:
                features = trim(frames) if trim else frames.features
                matrix.write(features)
                if self.plot:
                    sketch.add(features)
        if self.plot and matrix.rows:
            path = inside(self.plot, key, "png") if self.many else self.plot
            cepstral = self.config.feature != "fbank" or self.config.deltas > 0
            sketch.save(path, key, self.config.hop_ms, scale_rows=cepstral)
        return matrix

    def run(
        self, recordings: list[Recording], jobs: int, advance: Callable[[float], None]
    ) -> Generator[tuple[Recording, Outcome], None, None]:
        """Outcomes in the order of `recordings`. `advance` is told of each fraction of one done."""
        if jobs == 1 or len(recordings) == 1:
            for recording in recordings:
                yield recording, self._extract(recording, advance)
            return
        # Threads suffice, as decoders and kernels release the GIL, and they share compiled code.
        pending: deque[tuple[Recording, Future[Outcome]]] = deque()
        with ThreadPoolExecutor(jobs) as pool:
            try:
                for recording in recordings:
                    pending.append((recording, pool.submit(self._extract, recording, advance)))
                    while pending and (len(pending) > 2 * jobs or recording is recordings[-1]):
                        oldest, future = pending.popleft()
                        yield oldest, _result(future)
            finally:
                if pending:
                    self.stopping.set()

    def _extract(self, recording: Recording, advance: Callable[[float], None]) -> Outcome:
        if self.stopping.is_set():
            return None
        if isinstance(recording.source, AudioError):
            return recording.source
        try:
            with open_audio(recording.source, self.channel, raw=self.raw) as audio:
                with naming(audio):
                    front_end = FrontEnd(self.config, audio.sample_rate)
                live = not isinstance(recording.source, Path)
                stream = self._frames(front_end, audio, advance, live=live)
                return self.write(recording.key, front_end.dim, stream)
        except _StoppedError:
            return None
        except NoHeaderError as error:
            return AudioError(f"{error}. If it is raw PCM, give --sample-rate")
        except AudioError as error:
            return error

    def _frames(
        self, front_end: FrontEnd, audio: AudioFile, advance: Callable[[float], None], *, live: bool
    ) -> Iterator[Frames]:
        try:
            for block in audio.blocks():
                with naming(audio):
                    frames = front_end.push(block)
                yield frames
                advance(len(block) / audio.length if audio.length else 0)
                if self.stopping.is_set():
                    break
        except AudioError:
            if (
                not self.stopping.is_set()
            ):  # Ctrl-C cuts a pipe short, which is no fault of the audio
                raise
        if self.stopping.is_set() and not live:
            raise _StoppedError  # half a file's features could be mistaken for all of them
        yield front_end.flush()
