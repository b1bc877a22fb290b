"""Seeded cases of the upload fuzzer."""

from tests.rigs.fuzz_uploads import upload_all
from tests.rigs.recordings import needs_ffmpeg

CASES = 300


@needs_ffmpeg
def test_mutated_recordings_give_features_or_a_named_error(server):
    outcomes = upload_all(server, range(CASES))
    # Cases that were all refused by their first bytes would show nothing about the decoders.
    assert CASES / 10 < outcomes["accepted"] < CASES, outcomes
