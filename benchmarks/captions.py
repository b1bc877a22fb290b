"""How good `streamfe transcribe`'s word times are, and whether Whisper invents words for sounds.

python -m benchmarks.captions CORPUS times [--recognizer whisper] [--model NAME] [--each 2]
python -m benchmarks.captions CORPUS sounds [--model NAME]
"""

import argparse
import itertools
import re
from pathlib import Path

import jiwer
import numpy as np

from streamfe import FrontEnd
from streamfe.presets import resolve
from streamfe.training.recordings import read_at
from streamfe.training.simulation import room_tone
from streamfe_clients.evaluation.listing import read_listing, words
from streamfe_clients.evaluation.scores import english_for_whisper
from streamfe_clients.recognizers import Transcriber
from streamfe_clients.recognizers.choice import Choice
from streamfe_clients.recognizers.sphinx import new_decoder

RATE = 16000
PAUSES_S = (0.6, 1.0, 2.5)  # Whisper's utterances run on through the first two
IN_A_PAUSE_S = 0.05  # a word that overlaps one by more is counted


def transcribed(samples, recognizer, config):
    front_end, transcriber = FrontEnd(config), Transcriber(recognizer, config)
    parts = front_end.push(samples), front_end.flush()
    return [*(said for part in parts for said in transcriber.push(part)), *transcriber.finish()]


def forced_alignment(decoder, samples, text):
    """Each word with its start and end, or None if the dictionary lacks one."""
    if not all(map(decoder.lookup_word, text.split())):
        return None
    decoder.set_align_text(text)
    decoder.start_utt()
    decoder.process_raw((samples * 32768).astype(np.int16).tobytes(), full_utt=True)
    decoder.end_utt()
    return [
        (re.sub(r"\(\d+\)", "", s.word), s.start_frame / 100, (s.end_frame + 1) / 100)
        for s in decoder.seg() or ()
        if s.word[0] not in "<[("
    ]


def scenes(corpus, each):
    """For each speaker, read utterances joined by room tone: the audio, its words, its pauses."""
    decoder, random, lengths = new_decoder(), np.random.default_rng(0), itertools.cycle(PAUSES_S)
    listed = read_listing(corpus / "librispeech/dev.tsv")
    for _, recordings in itertools.groupby(listed, lambda recording: recording.speaker):
        audio, said, pauses = np.empty(0, np.float32), [], []
        for recording in recordings:
            samples = read_at(recording.path, RATE)
            if len(pauses) < each and (
                aligned := forced_alignment(decoder, samples, recording.text)
            ):
                at = len(audio) / RATE
                said += [(word, at + start) for word, start, _ in aligned]
                tone = room_tone(samples, int(next(lengths) * RATE), RATE, random)
                audio = np.concatenate([audio, samples, tone])
                pauses.append((at + len(samples) / RATE, len(audio) / RATE))
        yield audio, said, pauses


def times(corpus, choice, each):
    config = resolve(*choice.front_end(None, {}))
    offsets, seconds, total, errors, in_pauses = [], 0, 0, 0, 0
    for audio, said, pauses in scenes(corpus, each):
        utterances = transcribed(audio, choice.recognizer(config), config)
        heard = [word for utterance in utterances for word in utterance.words]
        for word, (start, end) in itertools.product(heard, pauses):
            in_pauses += min(word.end_s, end) - max(word.start_s, start) > IN_A_PAUSE_S
        plain = [(part, word.start_s) for word in heard for part in words(word.text).split()]
        counts = jiwer.process_words(*(" ".join(w for w, _ in side) for side in (said, plain)))
        for run in counts.alignments[0]:
            for i in range(run.ref_end_idx - run.ref_start_idx if run.type == "equal" else 0):
                offsets.append(plain[run.hyp_start_idx + i][1] - said[run.ref_start_idx + i][1])
        errors += counts.substitutions + counts.deletions + counts.insertions
        seconds, total = seconds + len(audio) / RATE, total + len(said)
    print(f"{seconds:.0f} s, {total} words, {errors} errors, {in_pauses} words in a pause")
    print(
        f"of {len(offsets)} right words, {np.mean(np.abs(offsets) <= 0.2):.1%} start within 0.2 s "
        f"of the forced alignment; the median offset is {np.median(offsets):+.2f} s"
    )


def kept_and_all(samples, choice, config):
    """The text, and what it would be if no utterance were taken for a sound."""
    whisper, hearings = choice.recognizer(config), []
    hear = whisper.hear
    whisper.hear = lambda rows: hearings.append(hear(rows)) or hearings[-1]
    kept = transcribed(samples, whisper, config)
    return [" ".join(each.text for each in texts) for texts in (kept, hearings)]


def sounds(corpus, choice):
    config, normalise = resolve(*choice.front_end(None, {})), english_for_whisper()
    folder = corpus / "extra/sounds"
    clips = [line.split("\t") for line in (folder / "dev.tsv").read_text("utf-8").splitlines()[1:]]
    invented = {"sounds": np.zeros(3, int), "babble and singing": np.zeros(3, int)}
    for path, kind, *_ in clips:
        texts = kept_and_all(read_at(folder / path, RATE), choice, config)
        group = "babble and singing" if kind in ("babble", "singing") else "sounds"
        invented[group] += 1, *(len(words(text).split()) for text in texts)
    for group, (count, kept, unfiltered) in invented.items():
        print(f"{group}, {count} clips: {kept} words; {unfiltered} if none were taken for a sound")
    totals = np.zeros((2, 3), int)
    for call in read_listing(corpus / "extra/real/calls.tsv"):
        for row, text in enumerate(kept_and_all(read_at(call.path, RATE), choice, config)):
            counts = jiwer.process_words(said := normalise(call.text), normalise(text))
            errors = counts.substitutions + counts.deletions + counts.insertions
            totals[row] += len(said.split()), counts.hits, errors
    for title, (total, right, errors) in zip(("calls", "if none were"), totals, strict=True):
        print(f"{title}: {right} of {total} words right, {errors} errors")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("what", choices=["times", "sounds"])
    parser.add_argument("--recognizer", default="whisper")
    parser.add_argument("--model", help="Whisper's")
    parser.add_argument("--each", type=int, default=2, help="utterances of each speaker")
    arguments = parser.parse_args()
    chosen = Choice(arguments.recognizer, whisper_model=arguments.model)
    if arguments.what == "times":
        times(arguments.corpus, chosen, arguments.each)
    else:
        sounds(arguments.corpus, chosen)
