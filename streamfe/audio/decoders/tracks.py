"""Choosing one of a recording's audio tracks."""

from collections.abc import Sequence

from streamfe.audio.report import Report

Track = int | str | None  # a number from 0, a language tag, or None for the default

_TRACKS_LISTED = 12
_LONGEST_TAG = 35  # RFC 5646, section 4.4.1


def choose_track(wanted: Track, languages: Sequence[str], default: int, report: Report) -> int:
    """The number of the wanted track. `languages` has each track's tag, or an empty string."""
    if wanted is None:
        if len(languages) > 1:
            report.notice(
                f"has {len(languages)} audio tracks, and only track {default} was read: "
                f"--track (or track=) takes {_listed(languages)}"
            )
        return default
    name = str(wanted).strip().lower()
    matches = [
        number
        for number, language in enumerate(map(str.lower, languages))
        if name and name in (str(number), language, language.partition("-")[0])
    ]
    if not matches:
        raise report.error(
            f"has no audio track {name[:_LONGEST_TAG]!r}: it has only track {_listed(languages)}"
        )
    chosen = default if default in matches else matches[0]
    if len(matches) > 1:
        report.notice(f"has {len(matches)} audio tracks in {name!r}, and track {chosen} was read")
    return chosen


def check_sole_track(wanted: Track, report: Report) -> None:
    """For a format that has one track, with no language."""
    choose_track(wanted, [""], 0, report)


def _listed(languages: Sequence[str]) -> str:
    names = [
        f"{number} ({tag[:_LONGEST_TAG]})" if tag and tag.isprintable() else str(number)
        for number, tag in enumerate(languages[:_TRACKS_LISTED])
    ]
    return ", ".join(names + ["..."] * (len(languages) > _TRACKS_LISTED))
