"""The bundled models and a synthesised speech sample."""

from pathlib import Path

FOLDER = Path(__file__).parent
SAMPLE = FOLDER / "sample.flac"
DETECTOR = FOLDER / "detector.sfd"
DETECTORS = {"learned": DETECTOR, "learned-2": FOLDER / "detector-2.sfd"}
QUALITY = FOLDER / "quality.sfq"


def bundled_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(FOLDER.glob("*.sfm"))}
