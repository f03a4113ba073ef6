"""Runs a call on this thread. Python's own `poll` lets the GIL go and answers signals."""

import math
import select
from collections.abc import Callable
from typing import TypeVar

from ._native import Call
from ._types import Data

T = TypeVar("T")

# The longest that a signal goes unanswered if it does not interrupt the wait itself, as when it
# lands on another thread. A call that is stepped early just pauses again.
_LONGEST_POLL_SECONDS = 0.1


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
    """Waits for the descriptor or the time, but never for long."""
    poll = select.poll()
    if descriptor is not None:
        poll.register(descriptor, select.POLLIN | (select.POLLOUT if to_write else 0))
    poll.poll(min(math.inf if seconds is None else seconds, _LONGEST_POLL_SECONDS) * 1000)
