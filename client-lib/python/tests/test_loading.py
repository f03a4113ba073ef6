"""`get_or_load` and `cached`."""

import asyncio
import enum
import os
import pickle
import signal
from datetime import date

import pytest

import localcached
from localcached import cached
from support import HOUR, PATIENCE, exit_code, in_child, in_thread, loading, never, until, waits


def test_a_loaded_value_is_stored(cache):
    assert cache.get_or_load("a:b:1", lambda: "[1]", ttl=HOUR, format="json") == b"[1]"
    assert cache.get_or_load("a:b:1", never) == b"[1]"
    assert cache.view("a:b:1").ttl and cache.view("a:b:1").format == "json"


def test_many_processes_load_once(cache):
    def wait_for_it():
        assert cache.get_or_load("a:b:1", never) == b"slow"

    with loading(cache, "a:b:1"):
        children = [in_child(wait_for_it) for _ in range(10)]
        until(lambda: waits(cache) >= 10)
    assert [exit_code(child) for child in children] == [0] * 10


@pytest.mark.parametrize(("load", "error"), [(never, AssertionError), (lambda: None, TypeError)])
def test_a_failed_load_gives_its_lease_up(cache, load, error):
    with pytest.raises(error) as still_held:
        cache.get_or_load("a:b:1", load, lease_time=HOUR)
    assert cache.get_or_load("a:b:1", lambda: b"next", max_wait=PATIENCE) == b"next"
    assert still_held.traceback


def test_a_waiter_takes_over_from_a_killed_loader(cache):
    def hang():
        cache.set("a:b:began", b"")
        signal.pause()

    child = in_child(lambda: cache.get_or_load("a:b:1", hang, lease_time=HOUR))
    until(lambda: cache.get("a:b:began") is not None)
    waiter = in_thread(lambda: cache.get_or_load("a:b:1", lambda: b"next"))
    until(lambda: waits(cache))
    os.kill(child, signal.SIGKILL)
    assert (exit_code(child), waiter.result(PATIENCE)) == (-signal.SIGKILL, b"next")


def test_a_slow_loader_is_replaced_and_its_value_not_stored(cache):
    with loading(cache, "a:b:1", lease_time=0.05) as slow:
        assert cache.get_or_load("a:b:1", lambda: b"next") == b"next"
    assert (slow.result(), cache.get("a:b:1")) == (b"slow", b"next")


def test_a_delete_voids_the_load(cache):
    with loading(cache, "a:b:1") as slow:
        cache.delete("a:b:1")
    assert (slow.result(), cache.get("a:b:1")) == (b"slow", None)


def test_a_waiter_gives_up(cache):
    with loading(cache, "a:b:1"), pytest.raises(localcached.TimedOutError):
        cache.get_or_load("a:b:1", never, max_wait=0.05)


def test_others_get_the_stale_value_during_a_reload(cache):
    times = {"ttl": HOUR, "stale_for": HOUR}
    cache.set("a:b:1", b"stale", ttl=HOUR / 2)
    with loading(cache, "a:b:1", **times):
        assert cache.get_or_load("a:b:1", never, **times) == b"stale"
        assert asyncio.run(cache.aio.get_or_load("a:b:1", never, **times)) == b"stale"
    assert cache.get_or_load("a:b:1", never, **times) == b"slow"


def test_cached_runs_once_however_the_arguments_are_passed(cache):
    runs = []

    @cached(cache, "billing:invoice", ttl=HOUR)
    def invoice(number, copies=1):
        """An invoice."""
        runs.append(number)
        return (number, copies) if number else None

    assert invoice(7) == invoice(7, 1) == invoice(copies=1, number=7) == [7, 1]
    assert invoice(0) is invoice(0) is None
    assert runs == [7, 0] and invoice.__doc__ == "An invoice."
    assert invoice.key(7) == "billing:invoice:7,1" and cache.delete(invoice.key(7))
    assert invoice(7) == [7, 1] and runs == [7, 0, 7]


def test_cached_tells_arguments_apart(cache):
    colour = enum.Enum("Colour", "RED")
    echo = cached(cache, "a:b")(lambda *args, **keywords: None)
    values = [1, 1.0, True, "1", b"1", None, "", (1,), [1], {1}, {1: 1}, colour.RED, date.min]
    values += ["x" * 70_000, "x" * 70_001]
    keys = {echo.key(value) for value in values} | {echo.key(), echo.key(1, 1), echo.key(a=1)}
    assert len(keys) == len(values) + 3
    cache.set_many(dict.fromkeys(keys, b"the key rule allows it"))
    assert echo.key(a=1, b={8, 0}) == echo.key(b={0, 8}, a=1)
    assert cached(cache, "a:b")(lambda: 5)() == 5
    with pytest.raises(TypeError, match="`key` function"):
        echo(object())


def test_cached_takes_methods_coroutines_and_codecs(cache):
    class Shop:
        runs = 0

        @cached(cache.region("shop"), "sizes", key=lambda _, item: item, codec=pickle)
        async def sizes(self, item):
            self.runs += 1
            await asyncio.sleep(0.01)
            return {item}

    async def main():
        return await asyncio.gather(*(shop.sizes("hat") for _ in range(5)))

    shop = Shop()
    assert asyncio.run(main()) == [{"hat"}] * 5 and shop.runs == 1
    assert pickle.loads(cache.region("shop").get("sizes:hat")) == {"hat"}


def test_cached_unpickles_nothing_unless_asked(cache):
    cache.set("a:b:()", pickle.dumps(1))
    with pytest.raises(localcached.SerializationError):
        cached(cache, "a:b")(never)()


def test_misuse_of_cached_is_explained(cache):
    with pytest.raises(localcached.InvalidKeyError, match="svc:table:pk"):
        cached(cache, "short")(never)()
    with pytest.raises(TypeError, match="needs a Client"):
        cached(cache.aio, "a:b")(never)
    with pytest.raises(TypeError, match="str or int"):
        cached(cache, "a:b", key=object)(never)()
