import os
import signal
from collections import Counter
from functools import cache
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

NO_CORPUS = "STREAMFE_CORPUS does not name the corpus folder"
# A file that imports from one of these starts other programs, so all its tests count as slow.
SLOW_RIGS = {f"tests.rigs.{name}" for name in ("browser", "cluster", "commands", "pulse", "server")}

# A background job ignores Ctrl-C, and nohup a hang-up. The commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)  # unlike ignoring, a handler is not inherited

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--list-skipped",
        type=Path,
        metavar="FILE",
        help="write the skipped tests to FILE, so that `pytest @FILE` can run them elsewhere",
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if starts_programs(item.module) or "server" in item.fixturenames:
            item.add_marker("slow")
    # Files with slow tests go first, so that no worker is left alone with one at the end.
    slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: item.path not in slow)


@cache
def starts_programs(module):
    return any(getattr(value, "__module__", None) in SLOW_RIGS for value in vars(module).values())


def pytest_terminal_summary(terminalreporter, config):
    if listing := config.getoption("list_skipped"):
        skipped = {report.nodeid for report in terminalreporter.stats.get("skipped", [])}
        listing.write_text("".join(f"{name}\n" for name in sorted(skipped)))
    if (count := config.getoption("durations")) is not None:
        seconds = Counter()
        for reports in terminalreporter.stats.values():
            for report in reports:
                if isinstance(report, pytest.TestReport):
                    seconds[report.fspath] += report.duration
        terminalreporter.section("slowest files")
        for path, total in seconds.most_common(count or None):
            terminalreporter.line(f"{total:.0f}s {path}")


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
