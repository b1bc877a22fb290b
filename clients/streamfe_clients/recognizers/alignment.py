"""When Whisper's words were said, from where its decoder looks as it writes them.

Some of the decoder's heads attend to the moment of the token that they predict. Dynamic time
warping finds the best monotonic path through their attention (Radford et al., 2022, and its code).
"""

import unicodedata
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfe_clients.recognizers.words import Word, is_unspaced

STEP_S = 0.02  # of the encoder's output
_SMOOTHING_STEPS = 7
_PAUSE_STEPS = 6  # longer than the closure of a p, t or k
_OVERHANG_STEPS = 5  # of the last word's end, which a word may also have been given

Heads = list[tuple[Any, Any]]  # each head's queries (tokens, size) and keys (steps, size)


@contextmanager
def watching_attention(network: Any) -> Iterator[Heads]:
    """A list that holds the aligning heads once the block has run the decoder.

    The fast attention routines return no weights, so the heads' inputs are taken on their way in.
    """
    config, layers = network.config, network.model.decoder.layers
    count = config.decoder_attention_heads
    later_half = [
        (layer, h) for layer in range(len(layers) // 2, len(layers)) for h in range(count)
    ]
    named = getattr(network.generation_config, "alignment_heads", None) or []
    # A distilled model may still name the heads of the larger one that it came from.
    chosen = named if named and all(layer < len(layers) for layer, _ in named) else later_half
    parts = {i: (layers[i].encoder_attn.q_proj, layers[i].encoder_attn.k_proj) for i, _ in chosen}
    seen: dict[Any, Any] = {}

    def keep(part: Any, _inputs: object, output: Any) -> None:
        seen[part] = output[0].unflatten(-1, (count, -1))

    heads: Heads = []
    with ExitStack() as stack:
        for pair in parts.values():
            for part in pair:
                stack.enter_context(part.register_forward_hook(keep))
        yield heads
    heads += [(seen[parts[i][0]][:, head], seen[parts[i][1]][:, head]) for i, head in chosen]


def token_starts(heads: Heads, first: int, steps: int) -> NDArray[np.float64]:
    """In seconds, for the token that each of the decoder's positions from `first` on predicts."""
    from scipy.ndimage import median_filter  # slow to import, and only Whisper needs it

    total = np.zeros((len(heads[0][0]), steps))
    for queries, keys in heads:
        weights = (queries @ keys[:steps].T / keys.shape[1] ** 0.5).softmax(-1).numpy()
        standard = (weights - weights.mean(0)) / (weights.std(0) + 1e-12)
        total += median_filter(standard, (1, _SMOOTHING_STEPS), mode="mirror")
    return best_path(total[first:]).astype(np.float64) * STEP_S


def best_path(scores: NDArray[np.float64]) -> NDArray[np.int64]:
    """The column at which each row begins, on the path with the highest sum.

    Each column belongs to one row, and the rows come in order. A row may get no column.
    """
    before = np.pad(np.cumsum(scores, axis=1), ((0, 0), (1, 0)))  # each row's sum up to a column
    best, choices = before[0], []
    columns = np.arange(len(best))
    for sums in before[1:]:
        gains = best - sums  # of beginning this row at each column
        running = np.maximum.accumulate(gains)
        choices.append(np.maximum.accumulate(np.where(gains == running, columns, 0)))
        best = running + sums
    starts = [columns[-1]]
    for choice in reversed(choices):
        starts.append(choice[starts[-1]])
    return np.array([0, *starts[:0:-1]])


def timed_words(tokens: list[int], starts: NDArray[np.float64], tokenizer: Any) -> list[Word]:
    """Tokens joined into words. `starts` has one more time, for the end of the last."""
    words: list[Word] = []
    first = 0
    for stop in range(1, len(tokens) + 1):
        piece = tokenizer.decode(tokens[first:stop], clean_up_tokenization_spaces=False)
        if piece.endswith("\ufffd") and stop < len(tokens):
            continue  # a token may hold only some of a character's bytes
        start_s, end_s, first = float(starts[first]), float(starts[stop]), stop
        if not words or _begins_a_word(piece, words[-1].text):
            words.append(Word(piece, start_s, end_s))
        else:  # punctuation is not spoken, and would add the pause after it to its word
            is_spoken = any(unicodedata.category(c)[0] in "LMN" for c in piece)
            end_s = end_s if is_spoken else words[-1].end_s
            words[-1] = Word(words[-1].text + piece, words[-1].start_s, end_s)
    return words


def _begins_a_word(piece: str, last: str) -> bool:
    if not piece or piece[0].isspace():
        return bool(piece)
    return piece[0].isalnum() and any(map(is_unspaced, piece[0] + last[-1:] + last.strip()[:1]))


def without_opening_pause(word: Word, quiet: NDArray[np.bool_]) -> Word:
    """The decoder turns to a word as soon as the last one ends, so a pause falls to the later.

    `quiet` is true for each step that is near the level of the background.
    """
    first, stop = round(word.start_s / STEP_S), round(word.end_s / STEP_S)
    edges = np.flatnonzero(np.diff(np.r_[0, quiet[first:stop], 0])).reshape(-1, 2)
    for begin, end in reversed(edges.tolist()):
        before, after = np.sum(~quiet[first : first + begin]), stop - first - end
        if end - begin >= _PAUSE_STEPS and after and before <= after + _OVERHANG_STEPS:
            return word._replace(start_s=(first + end) * STEP_S)
    return word


def quiet_steps(rows: NDArray[np.float32]) -> NDArray[np.bool_]:
    """From Whisper's rows: those in the lowest third of the range of their levels."""
    levels = np.log10(np.sum(10.0**rows, axis=1))[::2]
    low, high = np.percentile(levels, [5, 95])
    return np.asarray(levels < low + (high - low) / 3)
