"""The flags that choose a recogniser, for `transcribe` and `evaluate`."""

from typing import Annotated

import typer

RecognizerName = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="pocketsphinx, whisper, or your own as module:Class or file.py:Class."
    ),
]
WhisperModel = Annotated[
    str | None, typer.Option(help="A Hugging Face name or a folder; openai/whisper-base.")
]
Language = Annotated[
    str | None, typer.Option(help="For Whisper, such as en. By default it is found, and then kept.")
]
