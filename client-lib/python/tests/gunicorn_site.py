"""What gunicorn serves. All of this module's body runs before it forks."""

import json
import os

from django.conf import settings
from django.core.cache import cache as backend

import localcached

SOCKET = os.environ["LOCALCACHED_SOCKET"]

settings.configure(
    SECRET_KEY="for the tests",
    CACHES={"default": {"BACKEND": "localcached.django.LocalcachedCache", "LOCATION": SOCKET}},
)
backend.set("warm", "connected before the fork")
cache = localcached.Client(SOCKET)
cache.set("site:page:held", b"borrowed before the fork")
held = memoryview(cache.view("site:page:held"))


def load():
    return b"load %d" % cache.increment("site:count:loads")


def application(environ, start_response):
    answer = {"pid": os.getpid(), "held": bytes(held).decode()}
    try:
        page = cache.view("site:page:home")
        answer["page"] = page and bytes(page).decode()
        answer["is_copy"] = page and not page.is_borrowed
        answer["loaded"] = cache.get_or_load("site:page:loaded", load).decode()
        answer["django"] = backend.get_or_set("once", os.getpid)
    except localcached.UnavailableError:
        answer["page"] = "unavailable"
    start_response("200 OK", [])
    return [json.dumps(answer).encode()]
