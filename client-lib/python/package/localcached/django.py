"""A Django cache backend whose hits come from shared memory.

CACHES = {"default": {"BACKEND": "localcached.django.LocalcachedCache"}}
"""

from collections.abc import Iterable, Mapping
from typing import Any

from asgiref.sync import sync_to_async
from django.conf import settings
from django.core.cache.backends.base import DEFAULT_TIMEOUT, BaseCache
from django.core.exceptions import ImproperlyConfigured
from django.utils.encoding import force_bytes

from ._async_client import AsyncClient
from ._client import Client
from ._errors import TimedOutError
from ._signed import SignedPickle
from ._types import TIMEOUT, Path

__all__ = ["LocalcachedCache"]

_OPTIONS = {
    "region": "django",
    "timeout": TIMEOUT,
    "signed": True,
    # Long, since a load that is taken over is not stored. A hung one costs a waiter `max_wait`.
    "lease_time": 600.0,
    # Less than the 30 s after which gunicorn kills a worker.
    "max_wait": 20.0,
}
_MISSING = object()

# Django makes a backend for each thread and async request. They share a client for each setting.
_clients: dict[tuple[Path, float, str], Client] = {}


class LocalcachedCache(BaseCache):
    """`LOCATION` is the socket.

    `OPTIONS` may have `region`, `timeout`, `signed`, `lease_time` and `max_wait`.
    """

    def __init__(self, location: Path, params: dict[str, Any]) -> None:
        super().__init__(params)
        options: dict[str, Any] = _OPTIONS | params.get("OPTIONS", {})
        if unknown := options.keys() - _OPTIONS.keys():
            raise ImproperlyConfigured(f"localcached has no option {', '.join(sorted(unknown))}")
        if options["region"] in ("default", "0"):
            raise ImproperlyConfigured(
                "localcached needs a region other than `default`, whose key rule Django's keys "
                "break and which clear() would empty for every program"
            )
        secrets = [settings.SECRET_KEY, *settings.SECRET_KEY_FALLBACKS] if options["signed"] else []
        self._codec = SignedPickle([force_bytes(secret) for secret in secrets])
        self._address = (location, options["timeout"], options["region"])
        self._lease_time, self._max_wait = options["lease_time"], options["max_wait"]

    def get(self, key: str, default: Any = None, version: int | None = None) -> Any:
        key = self.make_and_validate_key(key, version)
        return self._codec.loads(key, self._client.get(key), default)

    async def aget(self, key: str, default: Any = None, version: int | None = None) -> Any:
        key = self.make_and_validate_key(key, version)
        return self._codec.loads(key, await (await self._aio()).get(key), default)

    def get_many(self, keys: Iterable[str], version: int | None = None) -> dict[str, Any]:
        names = {self.make_and_validate_key(key, version): key for key in keys}
        found = zip(names, self._client.get_many(names), strict=True)
        values = {names[key]: self._codec.loads(key, stored, _MISSING) for key, stored in found}
        return {name: value for name, value in values.items() if value is not _MISSING}

    def get_or_set(
        self, key: str, default: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> Any:
        """A callable `default` runs once for the whole host, unless it outlasts `max_wait`."""
        ttl = self._ttl(timeout)
        if callable(default) and ttl != 0:
            name = self.make_and_validate_key(key, version)
            has_run = False

            def load() -> bytes:
                nonlocal has_run
                has_run = True
                return self._codec.dumps(name, default())

            try:
                stored = self._client.get_or_load(
                    name, load, ttl=ttl, lease_time=self._lease_time, max_wait=self._max_wait
                )
            except TimedOutError:
                if has_run:
                    raise
                stored = None
            if (value := self._codec.loads(name, stored, _MISSING)) is not _MISSING:
                # A write during the load wins, so read again as Django does.
                return self.get(key, value, version) if has_run else value
        return super().get_or_set(key, default, timeout, version)

    async def aget_or_set(
        self, key: str, default: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> Any:
        ttl = self._ttl(timeout)
        if callable(default) and ttl != 0:
            name, aio = self.make_and_validate_key(key, version), await self._aio()
            has_run = False

            def load() -> bytes:
                nonlocal has_run
                has_run = True
                return self._codec.dumps(name, default())

            try:
                stored = await aio.get_or_load(
                    name, load, ttl=ttl, lease_time=self._lease_time, max_wait=self._max_wait
                )
            except TimedOutError:
                if has_run:
                    raise
                stored = None
            if (value := self._codec.loads(name, stored, _MISSING)) is not _MISSING:
                # A write during the load wins, so read again as Django does.
                return await self.aget(key, value, version) if has_run else value
        return await super().aget_or_set(key, default, timeout, version)

    def set(
        self, key: str, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> None:
        key, ttl = self.make_and_validate_key(key, version), self._ttl(timeout)
        if ttl == 0:
            self._client.delete(key)
        else:
            self._client.set(key, self._codec.dumps(key, value), ttl=ttl)

    def set_many(
        self, data: Mapping[str, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[str]:
        values = {self.make_and_validate_key(key, version): value for key, value in data.items()}
        if (ttl := self._ttl(timeout)) == 0:
            self._client.delete_many(values)
        else:
            entries = {key: self._codec.dumps(key, value) for key, value in values.items()}
            self._client.set_many(entries, ttl=ttl)
        return []

    def add(
        self, key: str, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> bool:
        key, ttl = self.make_and_validate_key(key, version), self._ttl(timeout)
        # A value with a wrong signature reads as a miss, and so must give way.
        old = self._client.view(key)
        if old is not None and self._codec.loads(key, bytes(old), _MISSING) is not _MISSING:
            return False
        if ttl == 0:
            return True
        expected, data = None if old is None else old.version, self._codec.dumps(key, value)
        return self._client.compare_and_swap(key, expected, data, ttl=ttl) is not None

    def touch(self, key: str, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        key, ttl = self.make_and_validate_key(key, version), self._ttl(timeout)
        return self._client.delete(key) if ttl == 0 else self._client.set_ttl(key, ttl)

    def incr(self, key: str, delta: int = 1, version: int | None = None) -> int:
        name = self.make_and_validate_key(key, version)
        if (old := self._client.view(name)) is None:
            raise ValueError(f"Key '{key}' not found")
        # If the key goes just now, the increment makes it again, so give that one a deadline.
        # Swapping has no such race, but would put the deadline off a little with every count.
        ttl = self._ttl(DEFAULT_TIMEOUT) if old.ttl is None else old.ttl
        return self._client.increment(name, delta, ttl=ttl)

    async def aincr(self, key: str, delta: int = 1, version: int | None = None) -> Any:
        # Django's own would read and then write, which loses counts and the deadline.
        return await sync_to_async(self.incr)(key, delta, version)

    def delete(self, key: str, version: int | None = None) -> bool:
        return self._client.delete(self.make_and_validate_key(key, version))

    def delete_many(self, keys: Iterable[str], version: int | None = None) -> None:
        self._client.delete_many([self.make_and_validate_key(key, version) for key in keys])

    def clear(self) -> None:
        # Unlike a flush, this needs no admin.
        self._client.delete_prefix(b"")

    # Not `cached_property`, whose lock a forked child could inherit while it is held.
    @property
    def _client(self) -> Client:
        if self._address not in _clients:
            location, timeout, region = self._address
            client = Client(location or None, timeout=timeout).region(region)
            _clients.setdefault(self._address, client)
        return _clients[self._address]

    async def _aio(self) -> AsyncClient:
        if self._address not in _clients:
            await sync_to_async(lambda: self._client)()
        return self._client.aio

    def _ttl(self, timeout: Any) -> float | None:
        """None is for ever, and zero is not at all."""
        seconds: float | None = self.default_timeout if timeout is DEFAULT_TIMEOUT else timeout
        return None if seconds is None else max(seconds, 0)
