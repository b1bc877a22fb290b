"""Global CMVN from the files of Kaldi, WeNet and FunASR."""

import codecs
import json

import kaldiio
import numpy as np
import pytest

from streamfe import FrontEnd, extract
from streamfe.errors import ModelError


def sums_of(rows):
    rows = rows.astype(float)
    return np.array([[*rows.sum(0), len(rows)], [*(rows**2).sum(0), 0]])


def funasr(shift, scale):
    shift, scale = (" ".join(map(str, vector)) for vector in (shift, scale))
    return (
        "<Nnet>\n<Splice> 560 560\n[ 0 ]\n"
        f"<AddShift> 560 560\n<LearnRateCoef> 0 [ {shift} ]\n"
        f"<Rescale> 560 560\n<LearnRateCoef> 0 [ {scale} ]\n</Nnet>\n"
    )


def write(kind, rows, path):
    sums = sums_of(rows)
    wenet = {"mean_stat": [*sums[0, :-1]], "var_stat": [*sums[1, :-1]], "frame_num": len(rows)}
    match kind:
        case "Kaldi binary":
            kaldiio.save_mat(str(path), sums)
        case "Kaldi archive":
            kaldiio.save_ark(str(path), {"global": sums})
        case "Kaldi text":
            kaldiio.save_ark(str(path), {"": sums}, text=True)
        case "WeNet":
            path.write_text(json.dumps(wenet))
        case "WeNet from Notepad":
            text = json.dumps(wenet, indent=1).replace("\n", "\r\n")
            path.write_bytes(codecs.BOM_UTF16_LE + text.encode("utf-16-le"))
        case "FunASR":
            path.write_text(funasr(-rows.mean(0), 1 / rows.std(0)))


@pytest.mark.parametrize(
    "kind",
    ["Kaldi binary", "Kaldi archive", "Kaldi text", "WeNet", "WeNet from Notepad", "FunASR"],
)
@pytest.mark.parametrize("preset", ["kaldi-fbank", "paraformer"])
def test_each_kind_of_file_standardises_the_rows(kind, preset, speech, tmp_path):
    rows = extract(speech, 16000, preset)
    write(kind, rows, tmp_path / "cmvn")
    result = extract(speech, 16000, preset, cmvn=tmp_path / "cmvn")
    np.testing.assert_allclose(result, (rows - rows.mean(0)) / rows.std(0), atol=1e-3)


def test_statistics_of_the_static_features_apply_before_the_deltas(speech, tmp_path):
    static = extract(speech, 16000, "kaldi-mfcc")
    write("Kaldi binary", static, path := tmp_path / "cmvn")
    plain = extract(speech, 16000, "kaldi-mfcc", deltas=1)
    scaled = extract(speech, 16000, "kaldi-mfcc", deltas=1, cmvn=path)
    np.testing.assert_allclose(scaled[:, 13:], plain[:, 13:] / static.std(0), atol=1e-3)
    shifted = extract(speech, 16000, "kaldi-mfcc", cmvn=path, cmvn_variance=False)
    np.testing.assert_allclose(shifted, static - static.mean(0), atol=1e-3)


def test_the_fingerprint_follows_the_content_and_not_the_path(speech, tmp_path):
    rows = extract(speech, 16000, "kaldi-mfcc")
    for name, part in {"a": rows, "b": rows, "c": rows[1:]}.items():
        write("WeNet", part, tmp_path / name)
    a, b, c = (FrontEnd("kaldi-mfcc", cmvn=tmp_path / name).fingerprint for name in "abc")
    assert a == b != c != FrontEnd("kaldi-mfcc").fingerprint


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is not Kaldi's"),
        (b"[ 1 2 3\n 4 5", "cut short"),
        (b"\0BDM \x04\x02\0\0\0\x04\xff\xff\xff\x7f", "cut short"),
        (b"[ 1 2 0\n 4 5 0 ]", "count of frames"),
        (b"[ nan 2 9\n 4 5 0 ]", "NaN"),
        (b"a [ 1 9\n 4 0 ]\nb [ 1 9\n 4 0 ]", "several matrices"),
        (b'{"mean_stat": [1, 2], "var_stat": [1], "frame_num": 3}', "cut short|one length"),
        (b"[ 1 2 9\n 4 5 0 ]", "rows of 2 values, and these have 13"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(content, cause, tmp_path):
    (tmp_path / "bad").write_bytes(content)
    with pytest.raises(ModelError, match=f"bad.*({cause})"):
        FrontEnd("kaldi-mfcc", cmvn=tmp_path / "bad")
