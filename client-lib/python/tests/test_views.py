import gc
import io

import numpy
import pytest

from support import exit_code, in_child, pins

NUMBERS = numpy.arange(1000, dtype=numpy.int64)


def churn(cache):
    for _ in range(300):
        cache.set("a:b:1", -NUMBERS)


def test_a_view_is_the_shared_memory_itself(cache):
    version = cache.set("a:b:1", NUMBERS, format="msgpack")
    first, second = cache.view("a:b:1"), cache.view("a:b:1")
    assert (first.version, first.format, first.ttl) == (version, "msgpack", None)
    assert first.is_borrowed and not first.is_stale
    assert len(first) == 8000 and bytes(first) == NUMBERS.tobytes()
    assert numpy.shares_memory(numpy.frombuffer(first), numpy.frombuffer(second))
    assert cache.view("a:b:none") is None


def test_a_view_cannot_be_written(cache):
    cache.set("a:b:1", NUMBERS)
    view = cache.view("a:b:1")
    with pytest.raises(TypeError):
        memoryview(view)[0] = 1
    with pytest.raises(TypeError):
        io.BytesIO(b"x").readinto(view)
    with pytest.raises(ValueError, match="WRITEABLE"):
        numpy.frombuffer(view).flags.writeable = True


@pytest.mark.parametrize(
    "export",
    [
        lambda view: numpy.frombuffer(view, numpy.int64),
        lambda view: numpy.ndarray(1000, numpy.int64, buffer=view),
        lambda view: memoryview(view).cast("q"),
    ],
)
def test_the_pin_lasts_as_long_as_an_export(cache, export):
    cache.set("a:b:1", NUMBERS)
    part = export(cache.view("a:b:1"))[10:]
    gc.collect()
    churn(cache)
    assert pins(cache) == 1 and list(part) == list(NUMBERS[10:])
    del part
    assert pins(cache) == 0


def test_an_array_outlasts_a_fork_the_client_and_the_daemon(daemon, cache):
    cache.set("a:b:1", NUMBERS)
    numbers = numpy.frombuffer(daemon.client().view("a:b:1"), numpy.int64)

    def check():
        churn(cache)
        assert (numbers == NUMBERS).all()

    assert exit_code(in_child(check)) == 0
    daemon.restart()
    check()


def test_only_views_taken_after_a_fork_are_shared(cache):
    cache.set("a:b:1", NUMBERS)
    inherited = cache.view("a:b:1")

    def check():
        first, second = (numpy.frombuffer(cache.view("a:b:1")) for _ in range(2))
        assert numpy.shares_memory(first, second)
        assert inherited.is_borrowed and not numpy.shares_memory(first, numpy.frombuffer(inherited))

    assert exit_code(in_child(check)) == 0


def test_views_are_copies_once_the_pins_run_out(cache):
    cache.set("a:b:1", b"")
    views = [cache.view("a:b:1") for _ in range(100)]
    assert views[0].is_borrowed and not views[-1].is_borrowed
    assert all(memoryview(view) == b"" for view in views) and cache.get("a:b:1") == b""
