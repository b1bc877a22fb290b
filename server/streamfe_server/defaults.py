"""The defaults of `Settings`. They are apart from it so that `--help` need not import pydantic."""

from typing import Final

HOST: Final = "127.0.0.1"
PORT: Final = 8000
WORKERS: Final = 1

MAX_STREAMS: Final = 500
MAX_SUBSCRIBERS: Final = 1000
MAX_UPLOADS: Final = 4
MAX_MESSAGE_BYTES: Final = 4 * 2**20
MAX_UPLOAD_BYTES: Final = 128 * 2**20
MAX_UPLOAD_SECONDS: Final = 3600
MAX_HELD_FRAMES: Final = 12_000
BACKLOG_FRAMES: Final = 1000
IDLE_SECONDS: Final = 60
STALL_SECONDS: Final = 30
DRAIN_SECONDS: Final = 20

CHECK_AUDIO: Final = "published"
LOG_LEVEL: Final = "info"
LOG_FORMAT: Final = "auto"
