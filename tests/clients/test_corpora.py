"""Kaldi data directories, global statistics, and Lhotse."""

import json
import resource
import tracemalloc
from collections import Counter

import kaldiio
import numpy as np
import pytest
import soundfile

from streamfe import AudioError, FrontEnd, extract
from streamfe_clients import reading
from tests.rigs.commands import streamfe

SEGMENTS = {  # out of order, overlapping, and with keys whose byte order is not the alphabet's
    "b-late": ("stereo", 3.0, 5.5),
    "Z-whole": ("mono", 0, -1),
    "a-early": ("stereo", 0.25, 3.5),
    "é-right": ("stereo", 1.0, 2.0, 1),
    "a_over": ("mono", 3.0, 4.2),
}


@pytest.fixture
def data(tmp_path, speech):
    """A data directory, and the samples of each of its segments."""
    audio = {"mono": speech[:64000, None], "stereo": speech[:200_000].reshape(2, -1).T}
    (folder := tmp_path / "data").mkdir()
    for name, samples in audio.items():
        soundfile.write(tmp_path / f"{name}.flac", samples, 16000)
    lines = {
        "wav.scp": [f"{name} {tmp_path / name}.flac" for name in audio],
        "segments": [" ".join(map(str, (key, *fields))) for key, fields in SEGMENTS.items()],
        "utt2spk": [f"{key} {key[0]}" for key in SEGMENTS],
    }
    for name, content in lines.items():
        (folder / name).write_text("".join(f"{line}\r\n" for line in content), encoding="utf-8")
    samples = {}
    for key, (name, start, end, *channel) in SEGMENTS.items():
        part = audio[name][round(16000 * start) : round(16000 * end) if end > 0 else None]
        samples[key] = part[:, channel] if channel else part
    return folder, samples


def test_segments_go_to_an_archive_with_kaldis_tables_in_byte_order(data):
    folder, samples = data
    done = streamfe("extract", folder, "-o", folder / "raw.ark", "-p", "zipformer")
    assert "5 of 5 segments" in done.stderr
    assert "a_over ends 0.20 s after" in done.stderr
    stored = kaldiio.load_scp(str(folder / "feats.scp"))
    assert list(stored) == ["Z-whole", "a-early", "a_over", "b-late", "é-right"]
    counts = [line.split() for line in (folder / "utt2num_frames").read_text("utf-8").splitlines()]
    assert counts == [[key, str(len(stored[key]))] for key in stored]
    for key, part in samples.items():
        np.testing.assert_array_equal(stored[key], extract(part, 16000, "zipformer"))


def test_each_recording_is_opened_once(data, run, monkeypatch):
    opened, real = Counter(), reading.open_audio

    def counted(source, *arguments, **options):
        opened[source.stem] += 1
        return real(source, *arguments, **options)

    monkeypatch.setattr(reading, "open_audio", counted)
    assert run(str(data[0]), "-o", "all.npz")[0] == 0
    assert opened == {"mono": 1, "stereo": 1}


def test_bad_segments_are_named_and_the_rest_are_kept(data, run):
    folder, _ = data
    bad = "far mono 3 9\nafter mono 5 6\nlost nowhere 0 1\nthird stereo 0 1 2\ntiny mono 1 1.01\n"
    bad += "empty mono 2 2\nbackwards mono 2 1\n"
    (folder / "segments").write_text(f"good mono 0 1\n{bad}")
    status, messages = run(str(folder), "-o", "out/feats.ark")
    assert status == 1
    for cause in (
        "far: it ends 5.00 s after",
        "after: it starts after",
        "no recording 'nowhere'",
        "no channel 2",
        "empty holds less than one frame",
        "backwards: it cannot run from 2 s to 1 s",
        "tiny holds less than one frame",
    ):
        assert cause in messages
    assert list(kaldiio.load_scp("out/feats.scp")) == ["good"]
    for line, cause in {
        "x mono two 3": "line 1: expected",
        "x mono 0 1\nx mono 1 2": "two seg",
    }.items():
        (folder / "segments").write_text(line)
        assert cause in run(str(folder), "-o", "out/feats.ark")[1]


def test_a_key_may_begin_with_a_hash_and_a_line_that_is_taken_for_a_comment_is_named(data, run):
    folder, _ = data
    (folder / "wav.scp").write_text("# made by hand\n#1 ../mono.flac\n#old gone.wav\n")
    (folder / "segments").write_text("#a #1 0 1\n#then come the others\nb #1 1 2\n")
    status, messages = run(str(folder), "-o", "all.npz")
    assert (status, list(np.load("all.npz"))) == (0, ["#a", "b"])
    assert "wav.scp, line 3 is taken for a comment" in messages
    assert "segments, line 2 is taken for a comment" in messages


def test_averaging_channels_where_kaldi_would_take_one_is_said(data, run):
    assert "stereo.flac has 2 channels. They are averaged" in run(str(data[0]), "-o", "a.npz")[1]
    assert "averaged" not in run(str(data[0]), "-o", "a.npz", "--channel", "0")[1]


def test_an_oversized_list_is_refused_before_it_is_read(run, tmp_path):
    with (tmp_path / "wav.scp").open("wb") as file:
        file.truncate(2**30 + 1)
    run("missing.wav", "-o", "a.npz")  # so that the imports are not counted
    tracemalloc.start()
    messages = run("wav.scp", "-o", "a.npz")[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "larger than 1 GB" in messages
    assert peak < 20e6


@pytest.mark.slow
@pytest.mark.parametrize("output", ["all.ark", "all/"])
def test_many_long_segments_that_overlap_need_few_open_files(output, tmp_path, speech):
    audio = np.tile(speech, 2)  # each result is over the megabyte that may wait in memory
    soundfile.write(tmp_path / "long.wav", audio, 16000)
    (tmp_path / "wav.scp").write_text("long long.wav")
    (tmp_path / "segments").write_text("".join(f"u{i} long {i / 100} 34\n" for i in range(40)))
    limited = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (32, 32))}
    streamfe("extract", tmp_path, "-o", output, "-p", "zipformer", cwd=tmp_path, **limited)
    is_folder = output == "all/"
    last = (
        np.load(tmp_path / "all/u39.npy")
        if is_folder
        else kaldiio.load_scp(str(tmp_path / "feats.scp"))["u39"]
    )
    np.testing.assert_array_equal(last, extract(audio[6240:544_000], 16000, "zipformer"))


def as_one_stream(utterances):
    live = FrontEnd("robust")
    return [np.r_[live.push(samples).features, live.flush().features] for samples in utterances]


@pytest.mark.parametrize("jobs", ["1", "3"])
def test_per_speaker_gives_the_bits_of_a_live_stream(data, run, jobs):
    folder, samples = data
    speakers = {"x": ["b-late", "Z-whole", "é-right"], "y": ["a-early", "a_over"]}
    lines = [f"{key} {name}\n" for name, keys in speakers.items() for key in keys]
    (folder / "utt2spk").write_text("".join(sorted([*lines, "far y\n"])), "utf-8")
    listed = (folder / "segments").read_text("utf-8").replace("a_over", "far mono 3 9\na_over")
    (folder / "segments").write_text(listed, "utf-8")
    status, messages = run(str(folder), "-o", "a.npz", "-p", "robust", "--per-speaker", "-j", jobs)
    assert (status, "far: it ends" in messages) == (1, True)  # and leaves no trace in the stream
    stored = np.load("a.npz")
    for keys in speakers.values():
        for key, rows in zip(keys, as_one_stream(samples[key] for key in keys), strict=True):
            np.testing.assert_array_equal(stored[key], rows)
    assert not np.allclose(stored["Z-whole"], extract(samples["Z-whole"], 16000), atol=0.1)


def test_per_speaker_takes_whole_recordings_too_and_names_what_it_lacks(data, run, speech):
    folder, samples = data
    (folder / "segments").unlink()
    flags = ["-o", "a.npz", "-p", "robust", "--per-speaker"]
    assert "utt2spk lacks 2 of the utterances, such as mono" in run(str(folder), *flags)[1]
    assert "takes one Kaldi data directory" in run("mono.flac", *flags)[1]
    (folder / "utt2spk").write_text("stereo s\nmono s\n")
    assert run(str(folder), *flags)[0] == 0
    expected = as_one_stream([samples["Z-whole"], speech[:200_000].reshape(2, -1).T])
    np.testing.assert_array_equal(np.load("a.npz")["stereo"], expected[1])


def test_a_folder_of_audio_that_also_holds_a_list_is_still_a_folder(run, tmp_path, speech):
    (folder := tmp_path / "in").mkdir()
    for name in "ab":
        soundfile.write(folder / f"{name}.wav", speech[:8000], 16000)
    (folder / "wav.scp").write_text("only a.wav")
    assert "left out 1 other file (1 .scp)" in run("in", "-o", "all.npz")[1]
    assert list(np.load("all.npz")) == ["a", "b"]


@pytest.mark.parametrize("name", ["cmvn.stats", "global_cmvn.json"])
def test_statistics_over_a_corpus_are_kaldis_sums(name, data, run):
    folder, samples = data
    assert run(str(folder), "--cmvn-stats", name)[0] == 0
    rows = np.concatenate([extract(x, 16000, "kaldi-mfcc") for x in samples.values()]).astype(float)
    if name.endswith(".json"):
        fields = json.loads((folder.parent / name).read_text())
        matrix = [[*fields["mean_stat"], fields["frame_num"]], [*fields["var_stat"], 0]]
    else:
        matrix = kaldiio.load_mat(name)
    np.testing.assert_allclose(matrix, [[*rows.sum(0), len(rows)], [*(rows**2).sum(0), 0]], 1e-6)


@pytest.fixture
def cuts(tmp_path, real_speech):
    lhotse = pytest.importorskip("lhotse")
    for number, samples in enumerate([*real_speech, real_speech[0][9000:9200]]):
        soundfile.write(tmp_path / f"{number}.wav", samples, 16000)
    recordings = map(lhotse.Recording.from_file, sorted(tmp_path.glob("*.wav")))
    return lhotse.CutSet.from_manifests(lhotse.RecordingSet.from_recordings(recordings))


def test_lhotse_imports_the_data_directory(data):
    lhotse = pytest.importorskip("lhotse")
    pytest.importorskip("kaldi_native_io")
    folder, samples = data
    (folder / "segments").write_text("a mono 0.50 2.00\nb mono 1.00 3.00\n")
    (folder / "utt2spk").write_text("a s\nb s\n")
    (folder / "text").write_text("a one\nb two\n")
    streamfe("extract", folder, "-o", folder / "feats.ark", "-p", "zipformer")
    _, _, features = lhotse.load_kaldi_data_dir(folder, 16000, frame_shift=0.01)
    stored = {entry.storage_key: entry.load() for entry in features}
    assert {len(rows) for rows in stored.values()} == {150, 200}
    longer = max(stored.values(), key=len)
    np.testing.assert_array_equal(
        longer, extract(samples["Z-whole"][16000:48000], 16000, "zipformer")
    )


def test_a_cut_set_is_computed_on_a_dask_cluster_as_in_one_process(cuts, tmp_path):
    distributed = pytest.importorskip("distributed")
    from lhotse import CutSet, NumpyFilesWriter

    from streamfe_clients.lhotse import StreamfeExtractor

    extractor = StreamfeExtractor(preset="robust", deltas=1)
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.Client(n_workers=2, processes=True, **local) as client:
        spread = cuts.compute_and_store_features(
            extractor, tmp_path / "spread", 2, storage_type=NumpyFilesWriter, executor=client
        )
    spread.to_file(tmp_path / "cuts.jsonl")
    alone = cuts.compute_and_store_features(
        extractor, tmp_path / "alone", storage_type=NumpyFilesWriter
    ).to_eager()
    reloaded = list(CutSet.from_file(tmp_path / "cuts.jsonl"))
    assert len(reloaded) == 6
    for cut in reloaded:
        np.testing.assert_array_equal(cut.load_features(), alone[cut.id].load_features())
        served = extract(cut.load_audio()[0], 16000, "robust", deltas=1)
        np.testing.assert_array_equal(cut.load_features()[: len(served)], served[: cut.num_frames])


@pytest.mark.parametrize("preset", ["zipformer", "paraformer", "w2v-bert", "whisper"])
def test_lhotse_stores_any_preset_and_finds_the_extractor_again(preset, cuts, tmp_path):
    from lhotse import FeatureExtractor, NumpyFilesWriter

    from streamfe_clients.lhotse import StreamfeExtractor

    StreamfeExtractor(preset=preset, low_hz=40).to_yaml(tmp_path / "extractor.yaml")
    extractor = FeatureExtractor.from_yaml(tmp_path / "extractor.yaml")
    assert extractor.config.options == {"low_hz": 40}
    stored = cuts.subset(first=5).compute_and_store_features(
        extractor, tmp_path, storage_type=NumpyFilesWriter
    )
    for cut in stored:
        assert cut.load_features().shape == (cut.num_frames, extractor.feature_dim(16000))


def test_stored_log_energies_mix_as_lhotses_own_do(cuts, tmp_path):
    from lhotse import Fbank, NumpyFilesWriter

    from streamfe_clients.lhotse import StreamfeExtractor

    mixed = []
    for name, extractor in {"ours": StreamfeExtractor("zipformer"), "theirs": Fbank()}.items():
        first, second = cuts.subset(first=2).compute_and_store_features(
            extractor, tmp_path / name, storage_type=NumpyFilesWriter
        )
        mixed.append(first.mix(second, snr=10).load_features())
    np.testing.assert_allclose(*mixed, atol=2e-3)


@pytest.mark.parametrize("jobs", [1, 2])
def test_lhotse_stores_each_speakers_cuts_as_one_stream(cuts, tmp_path, jobs):
    from lhotse import NumpyFilesWriter, SupervisionSegment

    from streamfe_clients.lhotse import StreamfeExtractor

    cuts, extractor = list(cuts)[:4], StreamfeExtractor("robust")
    with pytest.raises(ValueError, match="supervisions of one speaker"):
        extractor.compute_per_speaker(cuts, tmp_path / "out")
    for cut, speaker in zip(cuts, "abab", strict=True):
        cut.supervisions = [SupervisionSegment(cut.id, cut.recording_id, 0, 1, speaker=speaker)]
    stored = list(
        extractor.compute_per_speaker(cuts, tmp_path / "out", jobs, storage_type=NumpyFilesWriter)
    )
    assert [cut.id for cut in stored] == [cut.id for cut in cuts]
    for own in (stored[::2], stored[1::2]):
        for cut, rows in zip(own, as_one_stream(c.load_audio()[0] for c in own), strict=True):
            np.testing.assert_array_equal(cut.load_features()[: len(rows)], rows[: cut.num_frames])


def test_a_rate_without_whole_hops_repeats_no_rows_and_storing_it_says_what_to_do(speech, tmp_path):
    lhotse = pytest.importorskip("lhotse")
    from streamfe_clients.lhotse import StreamfeExtractor

    extractor, samples = StreamfeExtractor("zipformer"), speech[: 14 * 22050] / np.float32(32768)
    rows = extractor.extract(samples, 22050)
    np.testing.assert_array_equal(rows, extract(samples, 22050, "zipformer"))
    soundfile.write(tmp_path / "a.wav", samples, 22050)
    cut = lhotse.Recording.from_file(tmp_path / "a.wav").to_cut()
    with lhotse.NumpyFilesWriter(tmp_path) as storage:
        with pytest.raises(AudioError, match=r"cuts.resample\(16000\)"):
            cut.compute_and_store_features(extractor, storage)
        assert cut.resample(16000).compute_and_store_features(extractor, storage).num_frames == 1400
