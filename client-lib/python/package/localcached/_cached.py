"""The `cached` decorator."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, Protocol, Self, TypeVar, cast, overload

from . import _json
from ._arguments import describer
from ._async_client import AsyncClient
from ._client import Client
from ._types import LEASE_TIME, MAX_WAIT, Data, Seconds

P = ParamSpec("P")
R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)


class Codec(Protocol):
    """Anything with `dumps` and `loads`, such as the module `pickle`."""

    def dumps(self, value: Any, /) -> Data: ...
    def loads(self, data: bytes, /) -> Any: ...


class Cached(Protocol[P, R_co]):
    """A function whose results are cached."""

    def __call__(self, *args: P.args, **keywords: P.kwargs) -> R_co: ...

    def key(self, *args: P.args, **keywords: P.kwargs) -> str:
        """The key of the result for these arguments, which may be deleted like any other."""

    @overload
    def __get__(self, instance: None, owner: type, /) -> Self: ...
    @overload
    def __get__(self, instance: object, owner: type, /) -> Callable[..., R_co]: ...


def cached(
    cache: Client | AsyncClient,
    prefix: str,
    *,
    ttl: Seconds | None = None,
    stale_for: Seconds = 0.0,
    lease_time: Seconds = LEASE_TIME,
    max_wait: Seconds = MAX_WAIT,
    key: Callable[..., str | int] | None = None,
    codec: Codec | None = None,
) -> Callable[[Callable[P, R]], Cached[P, R]]:
    """Caches a function's results for the whole host, as `Client.get_or_load` does.

    A result's key is `prefix`, a colon, and the arguments or what `key` makes of them. So in the
    region `default` the prefix is "svc:table". Results are stored as JSON unless there is a
    `codec`. With `pickle`, whoever may write the key can run code in this process.
    """
    if not isinstance(cache, Client | AsyncClient) or not isinstance(prefix, str):
        raise TypeError('use it as @cached(client, "svc:table")')
    coder: Codec = _json if codec is None else codec
    options: dict[str, Any] = {
        "ttl": ttl,
        "stale_for": stale_for,
        "lease_time": lease_time,
        "max_wait": max_wait,
        "format": "json" if codec is None else "raw",
    }

    def decorate(function: Callable[P, R]) -> Cached[P, R]:
        describe = describer(function) if key is None else key

        def key_of(*args: Any, **keywords: Any) -> str:
            name = describe(*args, **keywords)
            if not isinstance(name, str | int):
                raise TypeError(f"`key` must return str or int, not {type(name).__qualname__}")
            return f"{prefix}:{name}"

        wrapper: Any
        if inspect.iscoroutinefunction(function):
            aio = cache.aio if isinstance(cache, Client) else cache
            wrapper = _wrap_async(function, aio, key_of, coder, options)
        elif isinstance(cache, Client):
            wrapper = _wrap(function, cache, key_of, coder, options)
        else:
            raise TypeError("a function that is not async needs a Client, not an AsyncClient")
        functools.update_wrapper(wrapper, function)
        wrapper.key = key_of
        return cast("Cached[P, R]", wrapper)

    return decorate


# The caller that loads gets the decoded value too, so that a hit and a miss cannot differ.
def _wrap(
    function: Callable[..., Any],
    cache: Client,
    key_of: Callable[..., str],
    codec: Codec,
    options: dict[str, Any],
) -> Callable[..., Any]:
    def wrapper(*args: Any, **keywords: Any) -> Any:
        def load() -> Data:
            return codec.dumps(function(*args, **keywords))

        return codec.loads(cache.get_or_load(key_of(*args, **keywords), load, **options))

    return wrapper


def _wrap_async(
    function: Callable[..., Any],
    cache: AsyncClient,
    key_of: Callable[..., str],
    codec: Codec,
    options: dict[str, Any],
) -> Callable[..., Any]:
    async def wrapper(*args: Any, **keywords: Any) -> Any:
        async def load() -> Data:
            return codec.dumps(await function(*args, **keywords))

        return codec.loads(await cache.get_or_load(key_of(*args, **keywords), load, **options))

    return wrapper
