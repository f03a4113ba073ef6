"""Libraries that rely on scripts, on their default settings. The argument is the URL of a daemon."""

import sys
from concurrent.futures import ThreadPoolExecutor

import redis
from django.conf import settings

URL = sys.argv[1]
THREADS, ROUNDS = 4, 25

settings.configure(CACHES={"default": {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": URL}})


def count(_: int) -> None:
    from django.core.cache import cache

    client = redis.Redis.from_url(URL)
    for _ in range(ROUNDS):
        cache.add("visits", 0)
        cache.incr("visits")
        with client.lock("lock", timeout=60, sleep=0.005, blocking_timeout=60) as lock:
            client.set("guarded", int(client.get("guarded") or 0) + 1)
            assert lock.extend(60) and lock.owned()
    assert cache.get("visits") >= ROUNDS


with ThreadPoolExecutor(THREADS) as pool:
    list(pool.map(count, range(THREADS)))
