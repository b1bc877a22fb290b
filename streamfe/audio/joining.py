"""Makes one recording of decoded pieces, at the rate and with the channels of the first."""

from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np

from streamfe.audio import surround
from streamfe.audio.blocks import Block, Regrouper, as_float
from streamfe.audio.channels import (
    CHANNELS_CANCEL,
    CancellationWatch,
    Selection,
    better_signs,
    with_signs,
)
from streamfe.audio.decoders.pieces import Form, Piece
from streamfe.audio.pcm import MAX_CHANNELS, MAX_SAMPLE_RATE, MIN_SAMPLE_RATE
from streamfe.audio.report import Report
from streamfe.errors import AudioError

MAX_CHANGES = 1000


def join(
    pieces: Iterable[Piece], first: Form, wanted: Selection, report: Report
) -> Iterator[Block]:
    """Blocks of (samples, `wanted.width(first.channels)`)."""
    channels = wanted.width(first.channels)
    runs = groupby(pieces, lambda piece: piece.form._replace(length=None, piped=False))
    for changes, (form, run) in enumerate(runs):
        if changes > MAX_CHANGES:
            raise report.error(f"changes its rate or channels over {MAX_CHANGES} times")
        rate, count = form.sample_rate, form.channels
        blocks: Iterator[Block] = (piece.samples for piece in run)
        if wanted.reference_channel is not None:
            check_channels(wanted, count, report)
            blocks = map(wanted.pick, _warning_if_cancelling(blocks, wanted, report))
        elif wanted.channel is not None:
            if count > 1:  # a mono part of a joined file stands for every channel
                check_channels(wanted, count, report)
                blocks = map(wanted.pick, blocks)
        else:
            if wanted.downmix and surround.has_centre(form.speakers):
                blocks = surround.weighted(blocks, form.speakers, rate, report)
            if 1 < count <= MAX_CHANNELS and first.live:
                blocks = _warning_if_cancelling(blocks, wanted, report)
            elif 1 < count <= MAX_CHANNELS:
                blocks = _with_inverted_turned_over(blocks, form, report)
            if count != channels:
                report.notice(
                    f"changes from {channels} to {count} channels: there, each channel is the "
                    "mean of all"
                )
                means = (as_float(block).mean(1, keepdims=True) for block in blocks)
                blocks = (np.repeat(mean, channels, 1) for mean in means)
        if rate != first.sample_rate:
            report.notice(f"changes from {first.sample_rate} to {rate} Hz: that part is resampled")
            blocks = _resampled(blocks, rate, first._replace(channels=channels), report)
        yield from blocks


def check_channels(wanted: Selection, channels: int, report: Report) -> None:
    if problem := wanted.problem(channels):
        raise report.error(problem)


def _warning_if_cancelling(
    blocks: Iterable[Block], wanted: Selection, report: Report
) -> Iterator[Block]:
    watch = CancellationWatch()
    for block in blocks:
        if block.shape[1] <= MAX_CHANNELS and watch.finds_it_in(wanted.microphones(block)):
            report.notice(f"may be misread: {CHANNELS_CANCEL}")
        yield block


def _with_inverted_turned_over(
    blocks: Iterable[Block], form: Form, report: Report
) -> Iterator[Block]:
    """Turns inverted channels over. It judges whole seconds, as less may cancel by chance."""
    second = form.block_size(form.sample_rate)
    signs = np.ones(form.channels, np.float32)
    for number, block in enumerate(Regrouper(blocks).blocks(second)):
        is_enough = len(block) >= (second if number else second // 8)  # a short file is judged too
        if is_enough and (better := better_signs(block, signs)) is not None:
            signs = better
            report.notice("has an inverted channel, which would cancel the rest: it is turned over")
        yield block if signs.min() > 0 else with_signs(block, signs)


def _resampled(blocks: Iterable[Block], rate: int, to: Form, report: Report) -> Iterator[Block]:
    from streamfe.audio.resampler import Resampler  # loads numba, which most reading does without

    rates = sorted((rate, to.sample_rate))
    if rates[0] < MIN_SAMPLE_RATE or rates[1] > MAX_SAMPLE_RATE or to.channels > MAX_CHANNELS:
        raise report.error(
            f"changes its rate, which needs rates of {MIN_SAMPLE_RATE} to {MAX_SAMPLE_RATE} Hz and "
            f"at most {MAX_CHANNELS} channels"
        )
    resamplers = [Resampler(rate, to.sample_rate) for _ in range(to.channels)]
    for block in Regrouper(blocks).blocks(to.block_size(rate // 4), wait=False):
        columns = np.ascontiguousarray(block.T)
        try:
            yield np.stack(list(map(Resampler.push, resamplers, columns)), axis=1)
        except AudioError as error:
            raise AudioError(f"{report.name}: {error}") from None
    yield np.stack([resampler.flush() for resampler in resamplers], axis=1)
