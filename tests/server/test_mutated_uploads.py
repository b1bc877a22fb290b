"""Seeded cases of the upload fuzzer."""

from tests.rigs.fuzz_uploads import upload_all
from tests.rigs.recordings import needs_ffmpeg

CASES = 300
WITH_A_LATE_TRACK = 1035


@needs_ffmpeg
def test_mutated_recordings_give_features_or_a_named_error(server):
    outcomes = upload_all(server, [*range(CASES), WITH_A_LATE_TRACK])
    # Cases that were all refused by their first bytes would show nothing about the decoders.
    assert CASES / 10 < outcomes["accepted"] < CASES, outcomes
