"""Prints what the package on the path makes of keys that hold no value, and then deletes them.

Usage: newer_types.py SOCKET KEY...
"""

import sys

import localcached

_, socket, *keys = sys.argv
for shared_memory in [True, False]:
    client = localcached.Client(socket, timeout=60, shared_memory=shared_memory)
    for key in keys:
        try:
            print(client.get(key))
        except localcached.WrongTypeError:
            print("wrong type")
for key in keys:
    assert client.delete(key)
