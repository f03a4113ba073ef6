"""Runs a call on this thread. Python's own `poll` lets the GIL go and answers signals."""

import select
from collections.abc import Callable
from typing import TypeVar

from ._native import Call
from ._types import Data

T = TypeVar("T")

# `poll` takes its milliseconds as an int. A call that is stepped early just pauses again.
_LONGEST_POLL_SECONDS = 86_400.0


def run(call: "Call[T]", load: Callable[[], Data] | None = None) -> T:
    try:
        while True:
            reason, details = call.step()
            if reason == Call.DONE:
                result: T = details
                return result
            if reason == Call.WAIT:
                wait(*details)
            elif reason == Call.LOAD:
                if load is None:
                    raise TypeError("the loader is None")
                call.give(load())
    finally:
        # A traceback would keep the call, and with it a lease.
        call.close()


def wait(descriptor: int | None, to_write: bool, seconds: float | None) -> None:
    poll = select.poll()
    if descriptor is not None:
        poll.register(descriptor, select.POLLIN | (select.POLLOUT if to_write else 0))
    poll.poll(None if seconds is None else min(seconds, _LONGEST_POLL_SECONDS) * 1000)
