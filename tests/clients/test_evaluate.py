"""`streamfe evaluate`: its list, its arithmetic, and the claim that it exists to check."""

import json
from pathlib import Path

import pytest
import soundfile

from streamfe.errors import OptionError
from streamfe.training.recordings import Recording
from streamfe_clients.evaluation.listing import read_listing, words
from tests.rigs.commands import refusal, streamfe

pytest.importorskip("jiwer")
pytest.importorskip("pocketsphinx")
pytest.importorskip("matplotlib")

RECIPES = Path(__file__).parents[2] / "recipes"
PLAIN = "path\tspeaker\ttext\nin/é 1.wav\tzoë\tit's one two\nin/2.wav\t7\tthree\n"


@pytest.fixture
def listing(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/é 1.wav").touch()
    (tmp_path / "in/2.wav").touch()
    return tmp_path / "list.csv"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode(),
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace("\n", "\r").encode("utf-16-be"),
        PLAIN.replace("\t", ",").encode("utf-8-sig"),
        ("sep=;\nMy recordings\n\n" + PLAIN.replace("\t", " ; ") + ";;\n").encode(),
        PLAIN.replace("/", "\\").replace("é", "e\u0301").replace("it's", '"It\u2019s').encode(),
        'Text,,Speaker,Path\n"It\'s one,\n two!",,zoë,in/é 1.wav\nTHREE,x,7,in/2.wav,'.encode(),
    ],
)
def test_a_list_reads_however_it_was_saved(listing, content):
    listing.write_bytes(content)
    assert read_listing(listing) == [
        Recording(listing.parent / "in/é 1.wav", "zoë", "it's one two"),
        Recording(listing.parent / "in/2.wav", "7", "three"),
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PLAIN.encode("cp1252"), "line 2.*--encoding cp1252"),
        (b"a.wav\tone\n", "header row"),
        (b"path,text\n", "no recordings"),
        (b"path,text\nin/3.wav,one\n", "line 2: there is no file"),
        (b"path,text\nin/2.wav,one, two\n", "line 2 has more cells"),
        (b"path,text\nin/2.wav\n", "line 2 has fewer cells"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_bad_list_names_the_cause(listing, content, cause):
    listing.write_bytes(content)
    with pytest.raises(OptionError, match=cause):
        read_listing(listing)


def test_rates_and_intervals_on_a_case_worked_by_hand():
    from streamfe_clients.evaluation.decoding import Decoded
    from streamfe_clients.evaluation.scores import score

    speakers = {"a": [Recording(Path(), "a", "one two three four")] * 400}
    results = {
        ("baseline", "clean", "a"): Decoded(["one too three", "one two three four"] * 200),
        ("imfcdcn", "clean", "a"): Decoded(
            ["one two three four oh", "one two three four"] * 200, ["clean"] * 300 + ["fan"] * 100
        ),
    }
    baseline, ours = score(speakers, results, ["baseline", "imfcdcn"], ["clean"], ["clean"])[
        "results"
    ]
    assert (baseline["wer"], ours["wer"], ours["selection_accuracy"]) == (25, 12.5, 75)
    assert (baseline["first_utterance_wer"], ours["first_utterance_wer"]) == (50, 25)
    # Each utterance is 0% or 50% wrong, so the standard error is 25 / √400.
    assert baseline["wer_interval"] == pytest.approx([25 - 1.96 * 1.25, 25 + 1.96 * 1.25], abs=0.3)
    assert (ours["fewer_errors"], ours["fewer_errors_interval"]) == (50, [50, 50])


def scored(texts, **hypotheses):
    """The report on one speaker's `texts`, for each method's hypotheses."""
    from streamfe_clients.evaluation.decoding import Decoded
    from streamfe_clients.evaluation.scores import score

    speakers = {"a": [Recording(Path(), "a", words(text)) for text in texts]}
    results = {(method, "clean", "a"): Decoded(heard) for method, heard in hypotheses.items()}
    return score(speakers, results, list(hypotheses), ["clean"], [])


@pytest.mark.parametrize(
    ("said", "heard", "length", "errors"),
    [
        ("मैं किताब पढ़ता हूँ।", "मैं किताब पढ़ती हूँ", 4, 1),  # only a vowel sign differs
        ("நான் வீட்டுக்கு போகிறேன்.", "நான் வீட்டுக்கு போகிறான்", 3, 1),
        ("ฉันกินข้าว", "ฉัน กิน ขาว", 7, 1),  # ฉั น กิ น ข้ า ว, and a tone mark is missing
        ("我今天用iPhone打电话。", "我 明天 用 iphone 打电话", 8, 1),
        ("می\u200cروم", "میروم", 1, 0),
    ],
)
def test_other_scripts_are_scored_in_their_own_units(said, heard, length, errors):
    (row,) = scored([said], baseline=[heard])["results"]
    assert (row["words"], row["errors"]) == (length, errors)


@pytest.mark.parametrize(
    ("heard", "sentence"),
    [
        (["a b c x"] * 20, "streamfe helps: denoise makes 50% fewer errors"),
        (["a x x x"] * 20, "streamfe does harm: denoise makes 50% more errors"),
        (["a b c x", "a x x x"] * 10, "no gain is shown"),
        (["a b c x"] * 2, "list at least 5 recordings"),
    ],
)
def test_a_plain_sentence_says_whether_it_helps(heard, sentence):
    from streamfe_clients.evaluation.report import table

    count = len(heard)
    assert sentence in table(
        scored(["a b c d"] * count, baseline=["a b x x"] * count, denoise=heard)
    )


def evaluate(corpus, folder, recordings, *flags):
    rows = [f"{r.path}\t{r.speaker}\t{r.text}\n" for r in recordings]
    (folder / "list.tsv").write_text("path\tspeaker\ttext\n" + "".join(rows))
    task = ["--lm", corpus / "an4/an4.lm", "--dict", corpus / "an4/an4.dict"]
    places = ["--environments", RECIPES / "dev.toml", "--root", corpus, "-o", folder / "out"]
    table = streamfe("evaluate", folder / "list.tsv", *task, *places, *flags).stdout
    assert table == (folder / "out/results.md").read_text()
    assert (folder / "out/results.png").read_bytes().startswith(b"\x89PNG")
    results = json.loads((folder / "out/results.json").read_text())["results"]
    return {(row["method"], row["environment"]): row for row in results}


def test_every_method_runs(corpus, tmp_path):
    recording = read_listing(corpus / "an4/dev.tsv")[1]
    results = evaluate(corpus, tmp_path, [recording], "--only", "desk", "-j", 1)
    assert len(results) == 13 * 2
    assert all(row["hypotheses"][0] for row in results.values())
    assert "unknown method 'cmn'" in refusal("evaluate", tmp_path / "list.tsv", "--methods", "cmn")


@pytest.mark.parametrize(
    ("method", "flags"),
    [
        ("neural-2:pause_ms=900", []),
        (
            "whisper:dereverb=wpe",
            ["--recognizer", "whisper", "--whisper-model", "openai/whisper-tiny"],
        ),
    ],
)
def test_a_preset_with_options_is_scored_on_continuous_audio(method, flags, real_speech, tmp_path):
    pytest.importorskip("transformers" if flags else "pocketsphinx")
    said = {
        1: "he was not an ill disposed young man",
        4: "he might even have been made amiable himself",
    }
    for index in said:
        soundfile.write(tmp_path / f"{index}.wav", real_speech[index], 16000)
    rows = "".join(f"{index}.wav,{text}\n" for index, text in said.items())
    (tmp_path / "list.csv").write_text(f"path,text\n{rows}")
    arguments = ["--continuous", "--methods", method, "-j", 1, "-o", tmp_path, *flags]
    streamfe("evaluate", tmp_path / "list.csv", *arguments)
    cut, found = json.loads((tmp_path / "results.json").read_text())["results"]
    assert (cut["method"], found["method"]) == (method, f"{method} (found)")
    assert "young man" in found["hypotheses"][0]
    assert "might even" in found["hypotheses"][1]
    assert found["errors"] <= cut["errors"] + 2


def test_compensation_makes_fewer_errors_than_pocketsphinxs_own_front_end(corpus, tmp_path):
    recordings = read_listing(corpus / "an4/dev.tsv")
    speakers = sorted({recording.speaker for recording in recordings})[::4]
    subset = [recording for recording in recordings if recording.speaker in speakers]
    flags = ["--methods", "baseline,imfcdcn,neural", "--only", "desk,telephone"]
    results = evaluate(corpus, tmp_path, subset, *flags)
    for method in ("imfcdcn", "neural"):
        assert results[method, "all simulated"]["fewer_errors"] > 5
