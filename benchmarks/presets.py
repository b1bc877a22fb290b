"""Each recogniser's preset against that recogniser's own extractor, on one core and in one run.

    python -m benchmarks.presets

Both get the same 20 s of speech at once. Ours includes making the front end, and theirs does not.
"""

from benchmarks.speed import SAMPLES, least_seconds  # first, since it limits the threads
from streamfe import extract
from tests.rigs.oracles import BY_PRESET


def main():
    samples = SAMPLES[: 20 * 16000]
    print(f"{'preset':12} {'ours, ms':>9} {'theirs':>9} {'× theirs':>9}")
    for preset, build in BY_PRESET.items():
        oracle = build()
        jobs = {
            "ours": lambda p=preset: extract(samples, 16000, p),
            "theirs": lambda o=oracle: o(samples),
        }
        ours, theirs = least_seconds(jobs).values()
        print(f"{preset:12} {1e3 * ours:9.2f} {1e3 * theirs:9.2f} {theirs / ours:9.1f}")


if __name__ == "__main__":
    main()
