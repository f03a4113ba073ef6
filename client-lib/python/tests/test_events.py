import asyncio
import select
import time

import pytest

import localcached
from support import HOUR, PATIENCE, exit_code, in_child, in_thread


def brief(event):
    return event.kind, event.topic, event.key


def test_events_are_iterated_until_it_is_closed(cache):
    with cache.subscribe("t:a:*", "r:sessions") as events:
        cache.set("a:b:0", b"x", quiet=True)
        cache.set("x:y:0", b"x")
        cache.set("a:b:1", b"x")
        cache.delete("a:b:1")
        cache.region("sessions").set(b"\xff", b"x")
        heard = [event for _, event in zip(range(3), events, strict=False)]
        assert events.receive(0.01) is None
    assert list(map(brief, heard)) == [
        ("table_changed", "t:a:b", b"a:b:1"),
        ("invalidate", "t:a:b", b"a:b:1"),
        ("table_changed", "r:sessions", b"\xff"),
    ]
    assert abs(heard[0].time - time.time()) < HOUR and list(events) == []
    with pytest.raises(localcached.InvalidInputError):
        cache.subscribe("t:a:b", "nonsense")


def test_another_thread_may_close_it(cache):
    events = cache.subscribe("t:*")
    listener = in_thread(lambda: list(events))
    time.sleep(0.02)
    events.close()
    assert listener.result(PATIENCE) == []


def test_the_descriptor_outlasts_the_daemon(daemon, cache):
    events = cache.subscribe("t:*")
    descriptor = events.fileno()
    daemon.restart()
    while (event := events.receive(0)) is None:
        assert select.select([descriptor], [], [], PATIENCE)[0]
    assert brief(event) == ("lagged", "", b"")
    cache.set("a:b:1", b"x")
    assert events.receive(PATIENCE).key == b"a:b:1"


def test_a_refused_reconnection_is_followed_by_a_pause(daemon):
    def is_quiet_after_a_refusal():
        with pytest.raises(localcached.LimitError):
            events.receive(PATIENCE)
        return not is_readable(0) and events.receive(0) is None and not is_readable(0.02)

    def is_readable(seconds):
        return select.select([events], [], [], seconds)[0]

    events, others = daemon.client(shared_memory=False).subscribe("t:*"), []
    daemon.flags = ("--max-connections", "8")
    daemon.restart()
    with pytest.raises(localcached.LimitError):
        for _ in range(9):
            others.append(daemon.client(shared_memory=False))
    # On a busy machine a pause may be over before it is seen.
    assert any(is_quiet_after_a_refusal() for _ in range(20))
    assert is_readable(PATIENCE)
    daemon.restart()
    assert events.receive(PATIENCE).kind == "lagged"


def test_a_child_inherits_a_subscription_that_a_thread_waits_on(cache):
    def child():
        assert next(events).kind == "lagged"
        cache.set("a:b:1", b"x")
        assert next(events).key == b"a:b:1"

    events = cache.subscribe("t:*")
    listener = in_thread(lambda: next(events))
    time.sleep(0.02)
    assert exit_code(in_child(child)) == 0
    assert listener.result(PATIENCE).key == b"a:b:1"


def test_asyncio_receives_can_be_cancelled_shared_and_closed(daemon, cache):
    async def main():
        async with await cache.aio.subscribe("t:*") as events:
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(anext(events), 0.01)
            both = asyncio.gather(events.receive(), events.receive())
            await cache.aio.set_many({"a:b:1": b"x", "a:b:2": b"x"})
            assert [event.key for event in await both] == [b"a:b:1", b"a:b:2"]
            daemon.restart()
            assert (await anext(events)).kind == "lagged"
            last = asyncio.create_task(events.receive())
            await asyncio.sleep(0)
        assert await last is None and [event async for event in events] == []

    asyncio.run(asyncio.wait_for(main(), PATIENCE))


def test_a_flood_of_events_lets_other_tasks_run(cache):
    async def main():
        events = await cache.aio.subscribe("t:*")
        cache.set_many({f"a:b:{number}": b"x" for number in range(300)})
        await anext(events)
        other = asyncio.create_task(asyncio.sleep(0))
        for _ in range(299):
            await anext(events)
        assert other.done()

    asyncio.run(asyncio.wait_for(main(), PATIENCE))
