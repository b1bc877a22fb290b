"""Where one utterance's frames go."""

from dataclasses import dataclass

from streamfe.formats.cmvn import Statistics
from streamfe.formats.writers import Writer
from streamfe.frames import Frames
from streamfe_clients.extraction.plot import Sketch
from streamfe_clients.extraction.trimming import Trimmer


@dataclass
class Sink:
    """Each part is there only if it was asked for."""

    trim: Trimmer | None
    matrix: Writer | None
    sketch: Sketch | None
    statistics: Statistics | None
    rows: int = 0

    def add(self, frames: Frames) -> None:
        features = self.trim(frames) if self.trim else frames.features
        self.rows += len(features)
        if self.matrix:
            self.matrix.write(features)
        if self.sketch:
            self.sketch.add(features)
        if self.statistics:
            self.statistics.add(features)
