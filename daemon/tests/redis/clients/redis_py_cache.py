"""Uses redis-py's client-side cache: redis_py_cache.py URL."""

import sys
import time

import redis
from redis.cache import CacheConfig
from redis.connection import CacheProxyConnection

PATIENCE_SECONDS = 50

# redis-py refuses to cache for a server that reports less than 7.4, although tracking is older.
CacheProxyConnection.MIN_ALLOWED_VERSION = "7.0.0"

cached = redis.Redis.from_url(sys.argv[1], protocol=3, cache_config=CacheConfig())
writer = redis.Redis.from_url(sys.argv[1])


def comes_to(key: str, expected: bytes | None) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while (found := cached.get(key)) != expected:
        assert time.monotonic() < deadline, f"{key} still reads as {found!r}"
        time.sleep(0.005)


writer.set("a", "old")
assert cached.get("a") == b"old"
hits = writer.info("stats")["keyspace_hits"]
assert [cached.get("a") for _ in range(10)] == [b"old"] * 10
assert writer.info("stats")["keyspace_hits"] == hits, "the reads were not answered by the copy"

writer.set("a", "new")
comes_to("a", b"new")
writer.pexpire("a", 200)
comes_to("a", None)
writer.set("a", "again")
comes_to("a", b"again")
writer.flushall()
comes_to("a", None)
