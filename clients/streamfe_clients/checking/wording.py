"""A report in words and columns, as the terminal and the page both show it."""

from collections import Counter

from streamfe.quality import Problem, Report
from streamfe_clients.checking.run import Results

_SPANS_NAMED = 3
HEADINGS = ("Length", "Difficulty", "Level dBFS", "SNR dB", "C50 dB", "Band kHz")


def clock(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    hours, minute = divmod(minutes, 60)
    return f"{hours}:{minute:02}:{second:02}" if hours else f"{minute}:{second:02}"


def cells(report: Report) -> list[str]:
    """Under `HEADINGS`."""
    whole = report.difficulty, report.level_db, report.snr_db, report.c50_db
    figures = ["-" if value is None else str(round(value)) for value in whole]
    band = "-" if report.bandwidth_hz is None else f"{report.bandwidth_hz / 1000:.1f}"
    return [clock(report.seconds), *figures, band]


def times(problem: Problem) -> str:
    named = ", ".join(f"{clock(a)} to {clock(b)}" for a, b in problem.spans[:_SPANS_NAMED])
    more = len(problem.spans) - _SPANS_NAMED
    return f"{named} and {more} more" if more > 0 else named


def facts(report: Report) -> list[str]:
    """What is worth knowing, and is no problem."""
    found = ["It has a telephone's band."] if report.telephone_band else []
    if report.echo_delay_ms is not None:
        found.append(
            f"The loudspeaker's echo comes {report.echo_delay_ms:.0f} ms late, and echo=cancel "
            f"takes {report.echo_removed_db:.0f} dB out."
        )
    return found


def summary(results: Results) -> str:
    count, failed = len(results.checked), len(results.failed)
    faulty = sum(bool(each.report.problems) for each in results.checked)
    words = f"{faulty} of {count} {'has' if faulty == 1 else 'have'} problems"
    return f"{words}, and {failed} could not be read." if failed else f"{words}."


def advice_by_count(results: Results) -> list[tuple[str, int, str]]:
    """Each problem's code, how many have it, and its text. The commonest comes first."""
    counts = Counter((p.code, p.text) for each in results.checked for p in each.report.problems)
    return [(code, count, text) for (code, text), count in counts.most_common()]
