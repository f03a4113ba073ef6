"""The client for localcached, one cache for every process on a Linux host.

cache = localcached.Client("/run/localcached.sock")
cache.set("billing:invoice:7", b'{"total":42}')
cache.get("billing:invoice:7")  # bytes from shared memory, or None
"""

from ._async_client import AsyncClient
from ._cached import Cached, cached
from ._client import Client
from ._errors import (
    Error,
    InternalError,
    InvalidInputError,
    InvalidKeyError,
    LimitError,
    NoRoomError,
    NotANumberError,
    SerializationError,
    TimedOutError,
    TooLargeError,
    UnauthorizedError,
    UnavailableError,
    UnsupportedFormatError,
    WrongTypeError,
)
from ._events import AsyncSubscription, Event, Subscription
from ._native import VERSION as _VERSION
from ._native import View

__version__ = _VERSION

__all__ = [
    "AsyncClient",
    "AsyncSubscription",
    "Cached",
    "Client",
    "Error",
    "Event",
    "InternalError",
    "InvalidInputError",
    "InvalidKeyError",
    "LimitError",
    "NoRoomError",
    "NotANumberError",
    "SerializationError",
    "Subscription",
    "TimedOutError",
    "TooLargeError",
    "UnauthorizedError",
    "UnavailableError",
    "UnsupportedFormatError",
    "View",
    "WrongTypeError",
    "cached",
]
