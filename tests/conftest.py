import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

NO_CORPUS = "STREAMFE_CORPUS does not name the corpus folder"

# A shell starts background jobs with Ctrl-C ignored, which the commands under test would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_skips_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_skips_in_ci((yield))


def _fail_skips_in_ci(report):
    # Someone without the corpus can run CI too. Whoever names a corpus must have it.
    excused = NO_CORPUS in str(report.longrepr) and not os.environ.get("STREAMFE_CORPUS")
    if report.skipped and os.environ.get("STREAMFE_NO_SKIPS") and not excused:
        report.outcome = "failed"
        report.longrepr = f"CI allows no skips: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def corpus():
    """The folder of public recordings that docs/development.md describes."""
    folder = os.environ.get("STREAMFE_CORPUS")
    if not folder or not Path(folder).is_dir():
        pytest.skip(NO_CORPUS)
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def speech():
    """The bundled synthesised sample: int16 at 16 kHz."""
    import soundfile

    from streamfe.data import SAMPLE

    samples, _ = soundfile.read(SAMPLE, dtype="int16")
    samples.flags.writeable = False
    return samples


@pytest.fixture(scope="session")
def real_speech():
    """Five sentences read by a person, from Debian's pocketsphinx-testdata: int16 at 16 kHz."""
    import soundfile

    paths = sorted(Path("/usr/share/pocketsphinx/test/data/librivox").glob("*.wav"))
    if not paths:
        pytest.skip("pocketsphinx-testdata is not installed")
    return [soundfile.read(path, dtype="int16")[0] for path in paths]


@pytest.fixture(scope="module")
def server():
    """A server with the default settings, for one file's tests."""
    from tests.rigs.server import serve

    with serve() as running:
        yield running
