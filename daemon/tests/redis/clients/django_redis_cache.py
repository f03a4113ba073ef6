"""Counts and locks through django-redis: django_redis_cache.py URL."""

import sys
from concurrent.futures import ThreadPoolExecutor

from django.conf import settings
from django.core.cache import cache

THREADS = 8
ROUNDS = 50

settings.configure(CACHES={"default": {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": sys.argv[1]}})


def work(_: int) -> None:
    for _ in range(ROUNDS):
        cache.incr("count")
    with cache.lock("lock", timeout=60):
        cache.set("guarded", cache.get("guarded") + 1)


cache.set_many({"count": 0, "guarded": 0})
with ThreadPoolExecutor(THREADS) as pool:
    list(pool.map(work, range(THREADS)))
assert cache.get_many(["count", "guarded"]) == {"count": THREADS * ROUNDS, "guarded": THREADS}
assert not cache.has_key("lock")

try:
    cache.incr("missing")
except ValueError:
    pass
else:
    raise AssertionError("a missing key was counted")
assert cache.delete_pattern("*") == 2
