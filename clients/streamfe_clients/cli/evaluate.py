"""`streamfe evaluate`: word error rates of the methods on your own recordings."""

import json
import os
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from streamfe.errors import MissingExtraError, OptionError
from streamfe_clients.cli.console import say
from streamfe_clients.cli.options import (
    Channel,
    Dictionary,
    LanguageModel,
    Recipe,
    RecipeRoot,
    ReferenceChannel,
    Track,
)
from streamfe_clients.cli.recognition import Language, RecognizerName, WhisperModel
from streamfe_clients.cli.startup import collect_at_exit, without_garbage_collection
from streamfe_clients.cli.tasks import reporting


def evaluate(
    listing: Annotated[
        Path, typer.Argument(metavar="LIST", help="TSV or CSV with columns path, speaker and text.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for results.md, .json and .png.")
    ] = Path("evaluation"),
    methods: Annotated[
        str,
        typer.Option(
            help="Comma-separated: baseline, denoise, dereverb, echo, echo+denoise or any preset; "
            "for PocketSphinx also none, rasta, running-cmn, utterance-cmn, sdcn, fcdcn, mfcdcn, "
            "imfcdcn, cdcn, bsdcn and neural. Options follow colons, as in neural:pause_ms=900."
        ),
    ] = "all",
    continuous: Annotated[
        bool,
        typer.Option(
            "--continuous",
            help="Join each speaker's recordings with pauses, and let each method find them too.",
        ),
    ] = False,
    recognizer: RecognizerName = "pocketsphinx",
    whisper_model: WhisperModel = None,
    language: Language = None,
    channel: Channel = None,
    reference_channel: ReferenceChannel = None,
    track: Track = None,
    environments: Recipe = None,
    root: RecipeRoot = None,
    only: Annotated[
        str | None, typer.Option(help="Comma-separated: just these of the recipe's environments.")
    ] = None,
    model: Annotated[
        list[str] | None, typer.Option(help="Your model, for the methods that it can serve.")
    ] = None,
    lm: LanguageModel = None,
    dictionary: Dictionary = None,
    jobs: Annotated[
        int | None, typer.Option("--jobs", "-j", min=1, max=256, help="Default: one per core.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="For the simulation.")] = 0,
    encoding: Annotated[str | None, typer.Option(help="Of LIST, if it is not Unicode.")] = None,
) -> None:
    """Does streamfe help your recogniser on your audio? Compare word errors with and without."""
    if not all(map(find_spec, ("jiwer", "matplotlib"))):
        raise MissingExtraError("streamfe evaluate", "evaluate")

    collect_at_exit()
    with without_garbage_collection():
        from streamfe import FrontEnd
        from streamfe.compensation.model import CLEAN, check_names
        from streamfe.formats.atomic import atomic_write
        from streamfe.training import recipe
        from streamfe.training.recordings import Recording
        from streamfe.training.simulation import Simulation
        from streamfe_clients.evaluation import report as reports
        from streamfe_clients.evaluation.audio import microphone_of, read_all
        from streamfe_clients.evaluation.listing import read_listing, words
        from streamfe_clients.evaluation.methods import (
            CLEANING,
            FOUND,
            RATE,
            Setup,
            known_environments,
        )
        from streamfe_clients.evaluation.run import decode_all
        from streamfe_clients.evaluation.scores import (
            POOLED,
            english_for_whisper,
            is_english,
            score,
        )
        from streamfe_clients.reading import Reading
        from streamfe_clients.recognizers.choice import Choice

    choice = Choice(recognizer, lm, dictionary, whisper_model, language)
    setup = Setup(tuple(model or ()), choice, output / "decoded", reference_channel is not None)
    chosen = setup.named_methods if methods == "all" else _listed(methods)
    written = recipe.read_recipe(environments) if environments else {}
    written = {name: written[name] for name in _picked(only or "all", list(written), "environment")}
    check_names([CLEAN, reports.AS_RECORDED, POOLED, *written])
    speakers: dict[str, list[Recording]] = {}
    for recording in read_listing(listing, encoding):
        speakers.setdefault(recording.speaker, []).append(recording)
    paths = [recording.path for group in speakers.values() for recording in group]
    texts = [recording.text for group in speakers.values() for recording in group]
    if not any(texts):
        raise OptionError(f"{listing} has no words in its text column")
    known = known_environments(setup)
    for method in list(chosen):  # mistakes show now, and not in every worker
        told = {"environment": known[0]} if known and method in ("sdcn", "fcdcn") else {}
        try:
            config = FrontEnd(setup.config(method, **told)).config
        except OptionError as error:
            if methods != "all" or method not in CLEANING:
                raise
            say(f"{method} is left out: {error}")
            chosen.remove(method)
        else:
            choice.recognizer(config)
    if continuous:
        chosen = [name for method in chosen for name in (method, method + FOUND)]

    with reporting() as progress:
        audio = list(read_all(paths, Reading(channel, reference_channel, track), progress))
        in_order = iter(audio)
        streams = {name: [next(in_order) for _ in group] for name, group in speakers.items()}
        start = root or (environments.parent if environments else Path())
        speech = list(map(microphone_of, audio))
        simulations = [Simulation(CLEAN), *recipe.simulations(written, start, RATE, speech)]
        jobs = jobs or os.cpu_count() or 1
        results = decode_all(
            streams, simulations, chosen, setup, jobs=jobs, seed=seed, report=progress
        )
    english = setup.for_whisper and (language == "en" if language else is_english(texts))
    normalise = english_for_whisper() if english else words
    report = score(speakers, results, chosen, [CLEAN, *written], known, normalise)
    print(table := reports.table(report), end="")
    for name, text in (("results.md", table), ("results.json", json.dumps(report, indent=1))):
        with atomic_write(output / name) as file:
            file.write(text.encode())
    with atomic_write(output / "results.png") as file:
        reports.chart(report).savefig(file, format="png")
    say(f"Wrote results.md, results.json and results.png in {output}")


def _listed(text: str) -> list[str]:
    return list(dict.fromkeys(name.strip() for name in text.split(",")))


def _picked(text: str, valid: list[str], kind: str) -> list[str]:
    names = valid if text == "all" else _listed(text)
    for name in names:
        if name not in valid:
            raise OptionError(f"unknown {kind} {name!r}: there are {', '.join(valid) or 'none'}")
    return names
