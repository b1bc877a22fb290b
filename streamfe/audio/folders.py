"""Finding the recordings in a folder, by their extensions."""

import os
from pathlib import Path

from streamfe.audio import telephone
from streamfe.errors import AudioError

# A recording in one of these containers is often kept beside the WAV or FLAC made from it.
_CONTAINER_SUFFIXES = frozenset({
    ".3g2", ".3ga", ".3gp", ".aac", ".ac3", ".amr", ".ape", ".asf", ".avi", ".awb", ".dts", ".eac3",
    ".flv", ".m2ts", ".m4a", ".m4b", ".m4v", ".mka", ".mkv", ".mov", ".mp2", ".mp4", ".mpeg",
    ".mpg", ".mts", ".mxf", ".ogv", ".ra", ".rm", ".spx", ".ts", ".tta", ".vob", ".weba", ".webm",
    ".wma", ".wmv", ".wv", *telephone.SUFFIXES,
})  # fmt: skip
AUDIO_SUFFIXES = _CONTAINER_SUFFIXES | {
    ".aif", ".aifc", ".aiff", ".au", ".caf", ".flac", ".mp3", ".nist", ".oga", ".ogg", ".opus",
    ".rf64", ".snd", ".sph", ".voc", ".w64", ".wav", ".wave",
}  # fmt: skip


def find_audio(
    folder: str | os.PathLike[str], suffixes: frozenset[str] = AUDIO_SUFFIXES
) -> list[Path]:
    """The audio files in and below a folder, sorted. Hidden files and folders are passed over."""
    return sort_out(folder, suffixes)[0]


def sort_out(
    folder: str | os.PathLike[str], suffixes: frozenset[str]
) -> tuple[list[Path], list[Path]]:
    """A folder's audio files, and its other files. talk.mp4 is left out if there is a talk.wav."""
    files = _visible_files(folder)
    converted = {
        path.with_suffix("")
        for path in files
        if path.suffix.lower() in suffixes and path.suffix.lower() not in _CONTAINER_SUFFIXES
    }
    audio: list[Path] = []
    others: list[Path] = []
    for path in files:
        suffix = path.suffix.lower()
        is_original = suffix in _CONTAINER_SUFFIXES and path.with_suffix("") in converted
        wanted = suffix in suffixes and not is_original and not _is_source_code(path)
        (audio if wanted else others).append(path)
    return audio, others


def _visible_files(folder: str | os.PathLike[str]) -> list[Path]:
    def refuse(error: OSError) -> None:
        raise AudioError(f"cannot read the folder {error.filename}: {error.strerror}")

    found, visited = [], set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        visited.add(Path(parent).resolve())
        folders[:] = sorted(
            name
            for name in folders
            if not name.startswith(".") and Path(parent, name).resolve() not in visited
        )
        found += [Path(parent, name) for name in names if not name.startswith(".")]
    return sorted(found)


def _is_source_code(path: Path) -> bool:
    """TypeScript shares two extensions with MPEG-TS, and Visual Studio one with Asterisk."""
    if (suffix := path.suffix.lower()) not in (".ts", ".mts", ".sln"):
        return False
    try:
        with path.open("rb") as file:
            head = file.read(1024)
        return b"Visual Studio" in head if suffix == ".sln" else b"\0" not in head
    except OSError:
        return False  # the fault is named when the file is opened as audio
