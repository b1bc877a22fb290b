"""A reference that comes in a file of its own."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamfe.audio.blocks import Regrouper
from streamfe.audio.samples import in_the_reference
from streamfe.engine.lanes import Floats
from streamfe.errors import AudioError
from streamfe_clients.cleaning.chain import Converter
from streamfe_clients.reading import Block
from streamfe_clients.sources import Input

_MOST_APART_S = 1.0  # two recorders seldom stop together, but further apart they are no pair
_NOTICED_S = 0.01


def with_reference(heard: Input, played: Input) -> Input:
    """`heard` with `played` beside it, from the same start and brought to its rate."""
    if heard.seconds and played.seconds and abs(heard.seconds - played.seconds) > _MOST_APART_S:
        raise AudioError(
            f"the reference {played.name} lasts {played.seconds:.1f} s and {heard.name} lasts "
            f"{heard.seconds:.1f} s: give both for the same stretch of time"
        )
    return replace(heard, blocks=_paired(heard, played), has_reference=True)


def _paired(heard: Input, played: Input) -> Iterator[Block]:
    references, missing = Regrouper(_converted(played, heard.sample_rate)), 0
    for block in heard.blocks:
        reference = next(references.blocks(len(block.samples)), np.empty(0, np.float32))
        missing += (short := len(block.samples) - len(reference))
        yield replace(block, reference=np.pad(reference, (0, short)))
    warn, noticed = logging.getLogger("streamfe").warning, round(_NOTICED_S * heard.sample_rate)
    if missing >= noticed:
        seconds = missing / heard.sample_rate
        warn("the reference ends %.2f s before %s: the rest counts as silence", seconds, heard.name)
    elif len(next(references.blocks(noticed), ())) == noticed:
        warn("the reference is longer than %s: its end is not used", heard.name)


def _converted(played: Input, rate: int) -> Iterator[Floats]:
    try:
        converter = Converter(played.sample_rate, rate)
        yield from (converter.push(block.samples) for block in played.blocks)
    except AudioError as error:
        raise in_the_reference(error) from None
    yield converter.flush()
