"""Reports on a server's streams. The server measures them, since it alone hears them uncleaned."""

from collections.abc import Iterable, Mapping
from typing import Any

from streamfe.frames import Frames
from streamfe.protocol import ServiceError
from streamfe.quality import Report
from streamfe.quality.timeline import Timeline
from streamfe_clients.checking.run import Checked, Failed
from streamfe_clients.client import Item, Notice
from streamfe_clients.client.link import Endpoint
from streamfe_clients.following import tell

_UNMEASURED = (
    "the server has not measured it: it has sent under a second of audio, or the server is an "
    "older one, or it was started with --check-audio none"
)


def check_stream(name: str, items: Iterable[Item]) -> Checked | Failed:
    """The last report that a subscription with `trace` brings. It covers the whole stream."""
    latest, timeline, missed_rows = None, Timeline(), False
    for item in items:
        if isinstance(item, Frames) and len(item):
            missed_rows |= item.start != timeline.rows
            noise_db = item.level_db - item.snr_db.clip(0)
            timeline.add(10 ** (item.level_db / 10), 10 ** (noise_db / 10), item.speech)
        elif isinstance(item, Notice):
            latest = item.fields.get("report") if item.type == "quality" else latest
            tell(item)
    outcome = _outcome(name, latest)
    if isinstance(outcome, Checked) and not missed_rows:
        outcome.timeline = timeline
    return outcome


def check_live_streams(url: str, token: str | None) -> list[Checked | Failed]:
    """Every published stream as it is now."""
    endpoint = Endpoint(url, token, None)
    listing = endpoint.get("/v1/streams", {"quality": 1})
    try:
        return [_outcome(str(each["name"]), each.get("quality")) for each in listing["streams"]]
    except (KeyError, TypeError):
        raise ServiceError("not_streamfe", f"{endpoint.label} is not a streamfe server") from None


def _outcome(name: str, fields: Mapping[str, Any] | None) -> Checked | Failed:
    if not (fields and fields.get("seconds")):
        return Failed(name, _UNMEASURED)
    try:
        return Checked(name, Report.from_dict(fields))
    except ValueError:
        raise ServiceError("not_streamfe", "the server's report cannot be read") from None
