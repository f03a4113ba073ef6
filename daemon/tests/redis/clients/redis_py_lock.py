"""Takes, extends and releases redis-py's Lock: redis_py_lock.py URL."""

import sys

import redis
from redis.exceptions import LockNotOwnedError

client = redis.Redis.from_url(sys.argv[1])
first, second = (client.lock("lock", timeout=100) for _ in range(2))

assert first.acquire() and not second.acquire(blocking=False)
assert first.extend(1000) and client.ttl("lock") > 1000
assert first.reacquire() and client.ttl("lock") <= 100
# The library loads its scripts again when they have gone.
client.script_flush()
first.release()
assert second.acquire(blocking=False) and second.owned()

client.set("lock", "somebody else's")
try:
    second.release()
except LockNotOwnedError:
    assert client.get("lock") == b"somebody else's"
else:
    raise AssertionError("another's lock was released")
