import kaldiio
import numpy as np
import pytest

from streamfe import extract
from streamfe.errors import AudioError
from streamfe.formats import open_writer
from streamfe.formats.atomic import OutputError, atomic_write
from streamfe.formats.scp import locate, read_scp
from streamfe.presets import resolve

FEATURES = (np.random.default_rng(0).standard_normal((142, 39)) ** 9).astype(np.float32)
READERS = {
    "npy": np.load,
    "npz": lambda path: np.load(path)["é 1"],
    "ark": lambda path: dict(kaldiio.load_ark(str(path)))["é_1"],
    "csv": lambda path: np.loadtxt(path, np.float32, delimiter=","),
    "htk": lambda path: np.fromfile(path, ">f4", offset=12).reshape(-1, 39),
    "mfc": lambda path: np.fromfile(path, ">f4", offset=4).reshape(-1, 39),
}


def write(path, features=FEATURES, **options):
    with open_writer(path, resolve("sphinx", options)) as writer:
        for part in np.split(features, [0, 1, 100]):
            writer.write(part)
    return path


@pytest.mark.parametrize("format", READERS)
def test_other_programs_read_every_value_back(format, tmp_path):
    np.testing.assert_array_equal(READERS[format](write(tmp_path / f"é 1.{format}")), FEATURES)


def test_an_ark_has_kaldis_bytes_and_an_scp_that_points_into_it(tmp_path):
    path = write(tmp_path / "u1.ark", np.array([[1, 2]], np.float32))
    assert path.read_bytes().hex() == "7531200042464d20040100000004020000000000803f00000040"
    assert kaldiio.load_scp(str(tmp_path / "u1.scp"))["u1"].tolist() == [[1, 2]]


def test_htk_and_sphinx_headers_count_what_follows(tmp_path):
    # HTK's own header for this shape, but for the kind: USER_D_A, where it had MFCC_0_D_A.
    assert write(tmp_path / "a.htk", deltas=2).read_bytes()[:12].hex() == "0000008e000186a0009c0309"
    assert np.fromfile(write(tmp_path / "a.mfc"), ">i4", 1) == 142 * 39


def test_pocketsphinx_decodes_an_mfc_file(corpus, tmp_path):
    import soundfile

    pocketsphinx = pytest.importorskip("pocketsphinx")
    an4 = corpus / "an4"
    samples, rate = soundfile.read(an4 / "dev/fclc/an146-fclc-b.flac", dtype="int16")
    ours = write(tmp_path / "ours.mfc", extract(samples, rate, "sphinx")).read_bytes()

    (tmp_path / "log").mkdir()
    task = {"lm": str(an4 / "an4.lm"), "dict": str(an4 / "an4.dict")}
    decoder = pocketsphinx.Decoder(**task, mfclogdir=str(tmp_path / "log"))
    decoder.start_utt()
    decoder.process_raw(samples.tobytes(), full_utt=True)
    decoder.end_utt()
    from_audio = decoder.hyp().hypstr
    theirs = next((tmp_path / "log").iterdir()).read_bytes()
    assert ours[:4] == theirs[:4]
    cepstra = np.frombuffer(ours, ">f4", offset=4)
    np.testing.assert_allclose(cepstra, np.frombuffer(theirs, ">f4", offset=4), atol=2e-3)

    decoder = pocketsphinx.Decoder(**task)
    decoder.start_utt()
    decoder.process_cep(cepstra.astype(np.float32).tobytes(), full_utt=True)
    decoder.end_utt()
    assert decoder.hyp().hypstr == from_audio
    assert "seventy five" in from_audio


@pytest.mark.parametrize("format", READERS)
def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(format, tmp_path):
    path = write(tmp_path / f"a.{format}")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(KeyboardInterrupt), open_writer(path, resolve("sphinx", {})) as writer:
        writer.write(FEATURES[:3])
        raise KeyboardInterrupt
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_link_is_written_through_and_a_folder_is_refused(tmp_path):
    (tmp_path / "link").symlink_to("real")
    with atomic_write(tmp_path / "link") as file:
        file.write(b"new")
    assert (tmp_path / "real").read_bytes() == b"new"
    with pytest.raises(OutputError, match="is a folder"), atomic_write(tmp_path):
        pass


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_wav_scp_reads_the_same_however_it_was_saved(encoding, newline, tmp_path):
    lines = ["a  déjà vu.wav ", "", "# a comment", "\tb\t/x/b.flac"]
    (tmp_path / "wav.scp").write_bytes(newline.join(lines).encode(encoding))
    assert read_scp(tmp_path / "wav.scp") == [("a", "déjà vu.wav"), ("b", "/x/b.flac")]


def test_a_wav_scp_line_without_a_path_is_named(tmp_path):
    (tmp_path / "wav.scp").write_text("a a.wav\nb.wav\n")
    with pytest.raises(AudioError, match="line 2"):
        read_scp(tmp_path / "wav.scp")


def test_relative_paths_start_from_the_working_folder_and_then_from_the_list(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    for name in ("a.wav", "data/a.wav", "data/b c.wav"):
        (tmp_path / name).touch()
    assert locate("a.wav", tmp_path / "data/wav.scp").resolve() == tmp_path / "a.wav"
    assert locate('"b c.wav"', tmp_path / "data/wav.scp") == tmp_path / "data/b c.wav"


def test_a_wav_scp_in_a_code_page_is_named_as_the_cause(tmp_path):
    (tmp_path / "é.wav").touch()
    (tmp_path / "wav.scp").write_text("a é.wav", "cp1252")
    with pytest.raises(AudioError, match="save it as UTF-8"):
        locate(read_scp(tmp_path / "wav.scp")[0][1], tmp_path / "wav.scp")
