"""What is said about a recording or a stream. docs/quality.md defines each field."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

from pydantic import TypeAdapter

VERSION = 1
Code = Literal[
    "silent", "no_speech", "quiet", "clipped", "noisy", "hum", "dropouts", "muffled", "reverberant"
]
CODES: tuple[Code, ...] = get_args(Code)


@dataclass(frozen=True, slots=True)
class Problem:
    """`spans` are the stretches in which it holds, in seconds, from `start` to `end`."""

    code: str  # one of CODES, unless it comes from a newer server
    text: str  # what is wrong, and then what to do
    start: float
    end: float
    severity: float  # from 0, just at its limit, to 1
    spans: tuple[tuple[float, float], ...]


@dataclass(frozen=True, slots=True)
class Report:
    """A measure that cannot be taken is None. The worst problem comes first."""

    seconds: float
    speech_seconds: float
    difficulty: float | None = None
    level_db: float | None = None
    noise_db: float | None = None
    snr_db: float | None = None
    c50_db: float | None = None
    bandwidth_hz: float | None = None
    telephone_band: bool | None = None
    clipped_percent: float | None = None
    hum_db: float | None = None
    hum_hz: int | None = None
    dropouts: int = 0
    dropout_seconds: float = 0.0
    muted_seconds: float = 0.0
    echo_delay_ms: float | None = None
    echo_removed_db: float | None = None
    problems: tuple[Problem, ...] = ()

    @property
    def badness(self) -> tuple[bool, float]:
        """Sorts those with problems above the rest, and then by difficulty.

        Without speech there is no difficulty, and the worst problem's severity stands in.
        """
        unknown = 100 * self.problems[0].severity if self.problems else 0
        return bool(self.problems), unknown if self.difficulty is None else self.difficulty

    def to_dict(self) -> dict[str, Any]:
        fields: dict[str, Any] = _CODEC.dump_python(self, mode="json")
        return fields

    def to_json(self) -> bytes:
        return _CODEC.dump_json(self)

    @staticmethod
    def from_json(text: str | bytes) -> "Report":
        return _CODEC.validate_json(text)

    @staticmethod
    def from_dict(fields: Any) -> "Report":
        """Fields that it does not know are left out, and wrong ones raise ValueError."""
        return _CODEC.validate_python(fields)


_CODEC = TypeAdapter(Report)
