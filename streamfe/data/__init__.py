"""The bundled models and a synthesised speech sample."""

from pathlib import Path

FOLDER = Path(__file__).parent
SAMPLE = FOLDER / "sample.flac"
