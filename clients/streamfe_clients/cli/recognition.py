"""The flags that choose a recogniser, for `transcribe` and `evaluate`."""

from enum import StrEnum
from typing import Annotated

import typer


class RecognizerName(StrEnum):
    pocketsphinx = "pocketsphinx"
    whisper = "whisper"


WhisperModel = Annotated[
    str | None, typer.Option(help="A Hugging Face name or a folder; openai/whisper-base.")
]
Language = Annotated[
    str | None, typer.Option(help="For Whisper, such as en. By default it guesses.")
]
