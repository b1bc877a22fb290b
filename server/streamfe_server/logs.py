"""Structured logs on stderr: JSON lines for a machine, the same fields plainly for a terminal."""

import json
import logging
import sys
from datetime import UTC, datetime

from streamfe_server.settings import Settings

_logger = logging.getLogger("streamfe.server")


def log(event: str, level: int = logging.INFO, *, failure: bool = False, **fields: object) -> None:
    """`failure` adds the exception that is being handled."""
    given = {name: value for name, value in fields.items() if value is not None}
    _logger.log(level, event, extra={"fields": given}, exc_info=failure)


def address_text(peer: tuple[str, int] | None) -> str | None:
    return f"{peer[0]}:{peer[1]}" if peer else None


def configure(settings: Settings) -> None:
    plain = sys.stderr.isatty() if settings.log_format == "auto" else settings.log_format == "text"
    handler = logging.StreamHandler()
    handler.setFormatter(_Text() if plain else _Json())
    level = logging.getLevelNamesMapping()[settings.log_level.upper()]
    # Below warnings uvicorn logs query strings, where a careless client may have put its token.
    floors = {"streamfe": level, "uvicorn": max(level, logging.WARNING), "asyncio": logging.ERROR}
    for name, floor in floors.items():
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [handler], False
        logger.setLevel(floor)


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "event": record.getMessage(),
            "pid": record.process,
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        words = [self.formatTime(record, "%H:%M:%S"), record.getMessage()]
        words += (f"{k}={json.dumps(v)}" for k, v in getattr(record, "fields", {}).items())
        if record.exc_info:
            words.append("\n" + self.formatException(record.exc_info))
        return " ".join(words)
