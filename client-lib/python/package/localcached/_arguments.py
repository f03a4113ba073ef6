"""Turns a function's arguments into text that is the same in every process."""

import hashlib
import inspect
from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from typing import Any
from uuid import UUID

# Longer text is replaced by its digest.
MAX_TEXT = 200

_PLAIN = {type(None), bool, int, float, str, bytes, Decimal, UUID, date, timedelta}


def describer(function: Callable[..., object]) -> Callable[..., str]:
    """Returns a function of the same arguments. It does not mind how they are passed."""
    signature = inspect.signature(function)
    kinds = [parameter.kind for parameter in signature.parameters.values()]
    is_simple = all(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds)

    def describe(*args: Any, **keywords: Any) -> str:
        if keywords or not is_simple or len(args) != len(kinds):
            bound = signature.bind(*args, **keywords)
            bound.apply_defaults()
            args = tuple(bound.arguments.values())
        text = ",".join(map(_text, args)) or "()"
        return text if len(text) <= MAX_TEXT else "#" + hashlib.sha256(text.encode()).hexdigest()

    return describe


def _text(value: Any) -> str:
    kind = type(value)
    if kind in _PLAIN:
        return ascii(value)
    if kind in (tuple, list):
        return f"{kind.__name__}({','.join(map(_text, value))})"
    # Sorted, since a set's order differs between processes.
    if kind in (set, frozenset):
        return f"set({','.join(sorted(map(_text, value)))})"
    if kind is dict:
        return f"dict({','.join(sorted(map(_text, value.items())))})"
    if kind in (datetime, time):
        return f"{kind.__name__}({value.isoformat()})"
    if isinstance(value, Enum):
        return f"{kind.__qualname__}({_text(value.value)})"
    # Its `repr` might hold an address, or be the same for different values.
    raise TypeError(f"{kind.__qualname__} cannot be part of a key; give `cached` a `key` function")
