"""The Python readers of benches/bindings.rs, which describes the arguments and the orders."""

import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import lmdb
import localcached
import redis

KEY_BYTES = 24


def time_reads(get: Callable[[Any], object], keys: Sequence[object]) -> float:
    start = time.perf_counter_ns()
    for key in keys:
        if get(key) is None:
            raise KeyError(key)
    return (time.perf_counter_ns() - start) / len(keys)


def main(draws: str, socket: str, redis_socket: str, key_count: str) -> None:
    data = Path(draws).read_bytes()
    keys = [data[at : at + KEY_BYTES] for at in range(0, len(data), KEY_BYTES)]
    cache = localcached.Client(socket)
    database = lmdb.open(f"{draws}.lmdb", map_size=2 << 30)
    with database.begin(write=True) as writing:
        for number in range(int(key_count)):
            key = b"bench:item:%013d" % number
            writing.put(key, cache.get(key))
    readers = {
        "get": (cache.get, keys),
        "get_str": (cache.get, [key.decode() for key in keys]),
        "view": (cache.view, keys),
        "lmdb": (database.begin().get, keys),
        "redis": (redis.Redis(unix_socket_path=redis_socket).get, keys),
    }
    for order in sys.stdin:
        name, count = order.split()
        get, drawn = readers[name]
        print(time_reads(get, drawn[: int(count)]), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
