"""Runs calls on an asyncio loop, with no threads and a bound on their connections."""

import asyncio
import contextlib
import contextvars
import inspect
import resource
import threading
import weakref
from collections.abc import Awaitable, Callable, Hashable
from typing import TypeAlias, TypeVar

from ._errors import TimedOutError
from ._native import Call
from ._types import Data

T = TypeVar("T")
Loader: TypeAlias = Callable[[], Awaitable[Data] | Data]

# As many as the client keeps connections for.
MAX_ROUND_TRIPS = 16
# Each has a connection to itself. They may also take no more than half of the process's descriptors.
MAX_LOADS = 4096

_in_loader = contextvars.ContextVar("localcached_in_loader", default=False)


class _Queues:
    """What the calls on one loop queue for."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self.loop = loop
        self.round_trips = asyncio.Semaphore(MAX_ROUND_TRIPS)
        self.loads = asyncio.Semaphore(min(MAX_LOADS, descriptors // 2))
        # One task for each key waits at the daemon, and the others behind it.
        self.keys = weakref.WeakValueDictionary[Hashable, asyncio.Semaphore]()


class Scheduler:
    """Shared by a client and its regions."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._thread = threading.local()

    async def run(
        self,
        call: "Call[T]",
        load: Loader | None = None,
        key: Hashable = None,
        read_stale: Callable[[], Awaitable[T | None]] | None = None,
    ) -> T:
        """A load that would have to queue ends with the value from `read_stale`, if it has one."""
        # The place that the call has for now, and the one that it keeps until its end.
        place: asyncio.Semaphore | None = None
        slot: asyncio.Semaphore | None = None
        has_had_turn = False
        try:
            while True:
                reason, details = call.step()
                if reason == Call.DONE:
                    result: T = details
                    return result
                if reason == Call.WAIT:
                    await wait(asyncio.get_running_loop().create_future(), *details)
                    continue
                _leave(place)
                place, queues = None, self._queues()
                if reason == Call.TURN:
                    place = await _enter(queues.round_trips, self._timeout)
                    if place is None:
                        error = TimedOutError("the daemon did not answer earlier calls in time")
                        # A call for many keys takes a turn for each part.
                        error.may_have_applied = has_had_turn
                        raise error
                    has_had_turn = True
                elif reason == Call.LEASE:
                    # A load within a load must not wait for the slot that its caller has, nor
                    # behind a task that does.
                    is_nested = _in_loader.get()
                    queue = queues.keys.setdefault((key, is_nested), asyncio.Semaphore())
                    must_queue = queue.locked() or (not is_nested and queues.loads.locked())
                    if must_queue and read_stale and (old := await read_stale()) is not None:
                        return old
                    # Without a place it still asks once, and so ends as any waiter would.
                    place = await _enter(queue, details)
                    if not is_nested:
                        slot = await _enter(queues.loads, max(details, self._timeout))
                        if slot is None:
                            raise TimedOutError("too many keys are being loaded at once")
                else:
                    call.give(await _load(load))
        finally:
            call.close()
            _leave(place)
            _leave(slot)

    def _queues(self) -> _Queues:
        loop = asyncio.get_running_loop()
        queues: _Queues | None = getattr(self._thread, "queues", None)
        if queues is None or queues.loop is not loop:
            queues = self._thread.queues = _Queues(loop)
        return queues


async def wait(
    woken: asyncio.Future[None], descriptor: int | None, to_write: bool, seconds: float | None
) -> None:
    """Waits for the descriptor or the time, or until somebody else calls `wake`."""
    loop = woken.get_loop()
    timer = None if seconds is None else loop.call_later(seconds, wake, woken)
    try:
        if descriptor is not None:
            loop.add_reader(descriptor, wake, woken)
            if to_write:
                loop.add_writer(descriptor, wake, woken)
        await woken
    finally:
        if timer is not None:
            timer.cancel()
        if descriptor is not None:
            loop.remove_reader(descriptor)
            if to_write:
                loop.remove_writer(descriptor)


def wake(woken: asyncio.Future[None]) -> None:
    if not woken.done():
        woken.set_result(None)


async def _enter(queue: asyncio.Semaphore, seconds: float) -> asyncio.Semaphore | None:
    if not queue.locked():
        await queue.acquire()
        return queue
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await queue.acquire()
        return queue
    return None


def _leave(queue: asyncio.Semaphore | None) -> None:
    if queue is not None:
        queue.release()


async def _load(load: Loader | None) -> Data:
    if load is None:
        raise TypeError("the loader is None")
    outer = _in_loader.get()
    _in_loader.set(True)
    try:
        value = load()
        return await value if inspect.isawaitable(value) else value
    finally:
        # Not `reset`, which fails if an abandoned task is collected in another context.
        _in_loader.set(outer)
