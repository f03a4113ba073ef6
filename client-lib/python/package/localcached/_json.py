"""JSON as the helpers and `cached` store it."""

import json
from typing import Any

from ._errors import SerializationError

# NaN is not JSON, and readers in other languages would refuse it.
_ENCODER = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False, allow_nan=False)


def dumps(value: object, /) -> bytes:
    try:
        return _ENCODER.encode(value).encode()
    except (TypeError, ValueError, RecursionError) as error:
        raise SerializationError(f"the value cannot be stored as JSON: {error}") from error


def loads(data: bytes, /) -> Any:
    try:
        return json.loads(data.decode())
    except (ValueError, RecursionError) as error:
        raise SerializationError(f"the stored value is not JSON: {error}") from error
