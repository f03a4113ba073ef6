"""Calls every method of Django's Redis cache backend: django_cache.py URL."""

import asyncio
import sys

from django.conf import settings
from django.core.cache import cache

BACKEND = "django.core.cache.backends.redis.RedisCache"
FAR_SECONDS = 100_000

settings.configure(CACHES={"default": {"BACKEND": BACKEND, "LOCATION": sys.argv[1]}})


def scenario(call):
    def check(expected, method, *arguments):
        actual = call(method, *arguments)
        assert actual == expected, f"{method}{arguments} gave {actual!r} instead of {expected!r}"

    document = {"name": "é", "bytes": bytes(range(256))}
    check(None, "set", "document", document)
    check(document, "get", "document")
    check("fallback", "get", "missing", "fallback")
    check(False, "add", "document", "other")
    check(True, "add", "count", 1, None)
    check(11, "incr", "count", 10)
    check(10, "decr", "count")
    check("made", "get_or_set", "lazy", lambda: "made")
    check("made", "get_or_set", "lazy", "other")

    check(True, "touch", "count", FAR_SECONDS)
    check(True, "touch", "count", None)
    check(False, "touch", "missing")
    check(True, "touch", "lazy", 0)
    check(False, "has_key", "lazy")
    check(True, "add", "brief", 1, 0)
    check(None, "set", "document", 1, 0)
    check({}, "get_many", ["brief", "document"])

    check([], "set_many", {"a": 1, "b": [2]}, FAR_SECONDS)
    check({"a": 1, "b": [2]}, "get_many", ["a", "b", "missing"])
    check(2, "incr_version", "a")
    check(1, "get", "a", None, 2)
    check(1, "decr_version", "a", 1, 2)
    check(True, "delete", "a")
    check(False, "delete", "a")
    check(None, "delete_many", ["b", "missing"])
    check(False, "has_key", "b")

    check(True, "has_key", "count")
    check(True, "clear")
    check(False, "has_key", "count")
    check(None, "close")


scenario(lambda method, *arguments: getattr(cache, method)(*arguments))
scenario(lambda method, *arguments: asyncio.run(getattr(cache, "a" + method)(*arguments)))

# Django stores whole numbers as their digits, under ":1:" and the key.
cache.set("visits", 42)
