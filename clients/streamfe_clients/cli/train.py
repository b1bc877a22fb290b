"""`streamfe train`: make a model from paired recordings or from simulated environments."""

import dataclasses
import shlex
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamfe.errors import OptionError
from streamfe_clients.cli.console import say
from streamfe_clients.cli.options import (
    Channel,
    Preset,
    Recipe,
    RecipeRoot,
    Settings,
    parse_settings,
)
from streamfe_clients.cli.startup import collect_at_exit, without_garbage_collection
from streamfe_clients.cli.tasks import reporting

if TYPE_CHECKING:
    from streamfe.cleaning.model import CleanerModel
    from streamfe.detection.model import DetectorModel
    from streamfe.training.trainer import Material

_PAIRS, _SIMULATION, _NEURAL = (
    "From paired recordings",
    "From simulation",
    "For the networks",
)


class Method(StrEnum):
    tables = "tables"
    paper = "paper"
    neural = "neural"
    detector = "detector"
    detector_2 = "detector-2"
    echo = "echo"
    denoise = "denoise"


# These networks serve every preset. With each, what it is and the options that use its file.
_FOR_ANY_PRESET = {
    Method.detector: ("a speech detector", "detector=learned", "detector_model"),
    Method.detector_2: ("a speech detector", "detector=learned-2", "detector_model"),
    Method.echo: ("a network for echo", "echo=cancel", "echo_model"),
    Method.denoise: ("a network for noise", "denoise=learned", "denoise_model"),
}


def _option(panel: str, text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **more)


def train(
    clean: Annotated[
        list[Path], typer.Argument(help="Clean speech: folders, or lists as `evaluate` takes.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The model file to write.")],
    paired: Annotated[
        list[str] | None,
        _option(
            _PAIRS,
            "The same speech from another microphone, in files of the same names. May repeat.",
            metavar="[NAME=]FOLDER",
        ),
    ] = None,
    environments: Recipe = None,
    root: RecipeRoot = None,
    name: Annotated[
        str, _option(_SIMULATION, "The name of the one environment that these flags describe.")
    ] = "custom",
    noise: Annotated[
        list[str] | None,
        _option(_SIMULATION, "A file or folder, or blue, white, pink, brown or babble."),
    ] = None,
    response: Annotated[
        list[str] | None, _option(_SIMULATION, "An impulse response, or a folder of them.")
    ] = None,
    snr: Annotated[float, _option(_SIMULATION, "The SNR of the noise in dB.")] = 15,
    telephone: Annotated[bool, _option(_SIMULATION, "Keep 300 to 3400 Hz.", "--telephone")] = False,
    base: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="MODEL",
            help="Add to a copy of this model, such as default, or fine-tune neural.",
        ),
    ] = None,
    method: Annotated[
        Method | None,
        typer.Option(
            help="IMFCDCN tables, refined (the default) or as in the paper, or a network: for "
            "features, for finding speech, or for cleaning audio."
        ),
    ] = None,
    codewords: Annotated[int, typer.Option(min=1, max=256, help="For a new model's tables.")] = 8,
    hours: Annotated[float, _option(_NEURAL, "How much is simulated.", min=0, max=100)] = 5,
    epochs: Annotated[float, _option(_NEURAL, "Passes over it.", min=0, max=1000)] = 5,
    learning_rate: Annotated[
        float | None,
        _option(_NEURAL, "For neural: its peak, 0.003, or 0.0003 with --from.", min=0, max=0.1),
    ] = None,
    preset: Preset = "robust",
    settings: Settings = None,
    channel: Channel = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="For all that is random.")] = 0,
    notes: Annotated[str, typer.Option(help="Text to keep in the model, such as credits.")] = "",
) -> None:
    """Make a model of some environments, or add yours to a bundled one."""
    collect_at_exit()
    with without_garbage_collection():
        from streamfe.compensation.model import check_names, load_model
        from streamfe.formats.atomic import atomic_write
        from streamfe.presets import resolve
        from streamfe.training import recipe, recordings, trainer
        from streamfe_clients.evaluation.listing import read_listing

    def listing_of(source: Path) -> list[recordings.Recording]:
        is_list = source.suffix.lower() in (".tsv", ".csv") and source.is_file()
        return read_listing(source) if is_list else recordings.recordings_in(source)

    config = resolve(preset, parse_settings(settings))
    is_general = method in _FOR_ANY_PRESET
    if is_general and (base or paired or settings or preset != "robust"):
        raise OptionError(
            f"--method {method} serves every preset and starts anew: leave out --from, --paired, "
            "--preset and --set"
        )
    rate = config.analysis_rate
    model = load_model(base) if base else None
    method = method or (Method.neural if model and "network" in model.parts else Method.tables)
    folders = [_named_folder(text) for text in paired or ()]
    written = recipe.read_recipe(environments) if environments else {}
    flagged = {"noise": noise or [], "response": response or [], "telephone": telephone}
    described = {name: {**flagged, "snr_db": snr}} if any(flagged.values()) else {}
    if not (folders or written or described or method is Method.neural or is_general):
        raise OptionError(
            "describe an environment to learn: --paired FOLDER, --environments RECIPE, "
            "or --noise, --response or --telephone"
        )
    if folders and len(clean) > 1:
        raise OptionError("--paired goes with one folder of clean speech")
    if method is not Method.neural and not is_general:
        taken = model.environments if model else ("clean",)
        check_names([*taken, *written, *described, *(label for label, _ in folders)])

    # Opened first, so that a place that cannot be written to costs no training.
    with atomic_write(output) as file, reporting() as report:
        pairs = {
            k: recordings.read_pairs(clean[0], path, rate, report, channel) for k, path in folders
        }
        simulating = written or described or not pairs
        listed = [recording for source in clean if simulating for recording in listing_of(source)]
        speech = recordings.read_speech(listed, rate, report, channel)
        utterances = [samples for stream in speech for samples in stream.audio]
        start = root or (environments.parent if environments else Path())
        simulations = [
            *recipe.simulations(written, start, rate, utterances),
            *recipe.simulations(described, Path(), rate, utterances),
        ]
        material = trainer.Material(speech, simulations, pairs)
        common: dict[str, Any] = {"seed": seed, "report": report}
        if is_general:
            network = _network(method, material, hours=hours, epochs=epochs, **common)
            file.write(dataclasses.replace(network, notes=notes).to_bytes())
            learned, switch, option = _FOR_ANY_PRESET[method]
            use = [switch, f"{option}={output}"]
        else:
            if method is Method.neural:
                common |= {"hours": hours, "epochs": epochs, "rate": learning_rate}
                model = trainer.train_neural(config, material, base=model, **common)
            else:
                common |= {"codewords": codewords, "refined": method is Method.tables}
                model = trainer.train_tables(config, material, base=model, **common)
            file.write(dataclasses.replace(model, notes=notes or model.notes).to_bytes())
            compensation = "neural" if method is Method.neural else "imfcdcn"
            learned = ", ".join(model.environments) or "a network"
            use = [*(settings or ()), f"compensation={compensation}", f"model={output}"]
    flags = [] if is_general else ["--preset", preset]
    say(f"Wrote {output} with {learned}.")
    say(f"Use it with {shlex.join([*flags, *(word for text in use for word in ('--set', text))])}")


def _network(method: Method, material: "Material", **how: Any) -> "CleanerModel | DetectorModel":
    from streamfe.detection.model import load_detector
    from streamfe.training import trainer

    if method in (Method.echo, Method.denoise):
        return trainer.train_cleaner(
            "echo" if method is Method.echo else "denoise", material, **how
        )
    base = load_detector() if method is Method.detector_2 else None
    return trainer.train_detector(material, base=base, **how)


def _named_folder(text: str) -> tuple[str, Path]:
    name, equals, folder = text.partition("=")
    if equals and not Path(text).exists():
        return name, Path(folder)
    return Path(text).resolve().name, Path(text)
