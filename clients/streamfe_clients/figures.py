"""Saving a matplotlib figure, from any thread and whatever its labels hold."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from streamfe.formats.atomic import atomic_write

_drawing = threading.Lock()  # matplotlib shares its fonts between figures


@contextmanager
def figure_saved_as(path: Path, inches: tuple[float, float]) -> Iterator[Any]:
    from matplotlib.figure import Figure

    with _drawing, warnings.catch_warnings(), atomic_write(path) as file:
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=inches, layout="constrained")
        yield figure
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)
