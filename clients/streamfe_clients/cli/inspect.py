"""`streamfe inspect`: what a model holds, and a plot of its corrections."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from streamfe.errors import OptionError
from streamfe_clients.cli.console import printable, say

_NETWORKS = {"detector": ".sfd", "detector-2": ".sfd", "echo": ".sfc", "denoise": ".sfc"}
_METHODS = {
    "tables": "sdcn, fcdcn, mfcdcn, imfcdcn, bsdcn",
    "mixture": "cdcn",
    "network": "neural",
}


def inspect(
    model: Annotated[
        str, typer.Argument(help="A model file, or default, paper, neural or detector.")
    ] = ("default"),
    plot: Annotated[
        Path | None,
        typer.Option("--plot", "-o", help="Draw the corrections by SNR: a .png, .svg or .pdf."),
    ] = None,
    environment: Annotated[
        str | None, typer.Option(help="Draw this one alone, with a curve for each codeword.")
    ] = None,
) -> None:
    """Describe a model, and plot its correction spectra."""
    from streamfe.compensation.model import MODEL, load_model

    if environment is not None and plot is None:
        raise OptionError("--environment chooses what --plot FILE draws")
    if model in _NETWORKS or model.lower().endswith((".sfd", ".sfc")):
        if plot:
            raise OptionError(
                "this network has no corrections to draw: try `segment --plot` or `clean --plot`"
            )
        _describe_network(model)
        return
    loaded = load_model(model)
    facts = {
        "model": f"{model} ({loaded.digest}, format version {MODEL.version})",
        "front end": " ".join(f"{name}={value}" for name, value in loaded.analysis.items()),
        "features": len(loaded["mean"]),
        "methods": ", ".join(text for part, text in _METHODS.items() if part in loaded.parts),
    }
    if "tables" in loaded.parts:
        _, bins, codewords, _ = loaded.arrays["corrections"].shape
        form = "refined" if "refinements" in loaded.parts else "as in Liu et al. (1993)"
        facts["tables"] = f"{bins} SNR bins of 1 dB, {codewords} codewords, {form}"
        facts["environments"] = ", ".join(loaded.environments)
    if "network" in loaded.parts:
        weights = sum(array.size for array in loaded.arrays.values())
        facts["network"] = f"{len(loaded['input_bias'])} units, {weights:,} weights"
    _print({**facts, "notes": loaded.notes})
    if plot:
        from streamfe_clients.corrections import plot_corrections

        plot_corrections(loaded, plot, environment)
        say(f"Wrote {plot}")


def _describe_network(name: str) -> None:
    from streamfe.cleaning.model import CLEANER_FILE, read_cleaner
    from streamfe.data import FOLDER
    from streamfe.detection.model import DETECTOR_FILE, load_detector

    path = FOLDER / f"{name}{_NETWORKS[name]}" if name in _NETWORKS else Path(name)
    cleans = path.suffix.lower() == ".sfc"
    form, model = (
        (CLEANER_FILE, read_cleaner(path)) if cleans else (DETECTOR_FILE, load_detector(path))
    )
    weights = sum(array.size for array in model.arrays.values())
    _print(
        {
            form.kind: f"{name} ({model.digest}, format version {form.version})",
            "task": getattr(model, "task", None),
            "network": f"{model.layers.units} units, {weights:,} weights",
            "notes": model.notes,
        }
    )


def _print(facts: Mapping[str, object]) -> None:
    for name, value in facts.items():
        if value:
            print(f"{name:13}{printable(str(value))}")
