"""Names for the arguments' types, and their defaults."""

from datetime import timedelta
from os import PathLike
from typing import Literal, Protocol, TypeAlias, TypeVar


class Buffer(Protocol):
    """`collections.abc.Buffer`, which Python 3.11 lacks."""

    def __buffer__(self, flags: int, /) -> memoryview: ...


Key: TypeAlias = str | bytes
# A mapping of `str` is not a mapping of `Key`.
AnyKey = TypeVar("AnyKey", bound=Key)
Data: TypeAlias = bytes | str | Buffer
EventKind: TypeAlias = Literal["table_changed", "invalidate", "lagged"]
Format: TypeAlias = Literal["raw", "json", "msgpack"]
Path: TypeAlias = str | PathLike[str]
Seconds: TypeAlias = float | timedelta

TIMEOUT = 5.0
LEASE_TIME = 10.0
MAX_WAIT = 60.0


def in_seconds(span: Seconds) -> float:
    return span.total_seconds() if isinstance(span, timedelta) else span
