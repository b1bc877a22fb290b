"""Recognisers that take audio, and word error rates with intervals, for the cleaning benchmarks."""

import hashlib
import os
from functools import cache
from pathlib import Path

import numpy as np
import torch
import transformers

from streamfe_clients.evaluation.scores import english_for_whisper, word_errors
from streamfe_clients.recognizers.whisper import without_loop

RATE = 16000
WAV2VEC2 = "facebook/wav2vec2-base-960h"
# Where the processor has bfloat16, it makes these three times as fast.
DTYPE = torch.bfloat16 if torch.cpu.get_capabilities().get("avx512_bf16") else torch.float32
# A folder that keeps transcripts by their audio, so that a second run decodes only what is new.
TRANSCRIPTS = os.environ.get("STREAMFE_TRANSCRIPTS")
_BATCH = 16

normalised = english_for_whisper()
transformers.logging.set_verbosity_error()
transformers.logging.disable_progress_bar()


@cache
def _load(model):
    kind = (
        transformers.AutoModelForCTC
        if model == WAV2VEC2
        else transformers.AutoModelForSpeechSeq2Seq
    )
    return transformers.AutoProcessor.from_pretrained(model), kind.from_pretrained(
        model, dtype=DTYPE
    )


@torch.inference_mode()
def _decode(model, clips):
    processor, network = _load(model)
    if model == WAV2VEC2:
        inputs = (processor(c, sampling_rate=RATE, return_tensors="pt").input_values for c in clips)
        return [processor.decode(network(x.to(DTYPE)).logits[0].argmax(-1)) for x in inputs]
    features = processor(clips, sampling_rate=RATE, return_tensors="pt").input_features.to(DTYPE)
    limit = 16 + 5 * max(map(len, clips)) // RATE
    written = network.generate(features, language="en", max_new_tokens=limit).tolist()
    # A loop counts once, as in `streamfe transcribe`, or one clip could outweigh all the others.
    written = [[t for t in tokens if t < processor.tokenizer.eos_token_id] for tokens in written]
    return [processor.decode(without_loop(tokens) or tokens) for tokens in written]


def transcripts(model, clips):
    keys = [hashlib.sha256(model.encode() + clip.tobytes()).hexdigest() for clip in clips]
    files = {key: Path(TRANSCRIPTS, key) for key in keys} if TRANSCRIPTS else {}
    texts = {key: file.read_text("utf-8") for key, file in files.items() if file.exists()}
    new = [(key, clip) for key, clip in zip(keys, clips, strict=True) if key not in texts]
    for start in range(0, len(new), _BATCH):
        names, audio = zip(*new[start : start + _BATCH], strict=True)
        texts |= zip(names, _decode(model, list(audio)), strict=True)
    for key, file in files.items():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(texts[key], "utf-8")
    return [texts[key] for key in keys]


def errors_of(model, clips, texts):
    pairs = zip(texts, transcripts(model, clips), strict=True)
    return np.array([word_errors(normalised(said), normalised(heard)) for said, heard in pairs])


def word_counts(texts):
    return np.array([len(normalised(text).split()) for text in texts])


def percent(part, whole, groups):
    """100 × part / whole, with a 95% bootstrap interval that resamples the clips' groups."""
    units = np.unique(groups, return_inverse=True)[1]
    count = units.max() + 1
    draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), 4000)
    shares = 100 * (draws @ np.bincount(units, part)) / (draws @ np.bincount(units, whole)).clip(1)
    low, high = np.percentile(shares, [2.5, 97.5])
    return f"{100 * part.sum() / whole.sum():.1f} ({low:.1f} to {high:.1f})"
