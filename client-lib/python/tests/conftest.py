import os
import signal
import tempfile

import pytest

from support import Daemon

# A cold `pip install` builds the crate.
TEST_SECONDS = 600

# Outside a test too, as when a module is collected, nothing may reach the host's own daemon.
os.environ["LOCALCACHED_SOCKET"] = f"{os.devnull}/socket"


@pytest.fixture(autouse=True)
def socket(monkeypatch):
    """The test's own socket, which is also the default one. It bounds the test's time too."""

    def give_up(*_):
        pytest.fail("the test took too long")

    for name in [name for name in os.environ if name.startswith("LOCALCACHED_")]:
        monkeypatch.delenv(name)
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(TEST_SECONDS)
    # pytest's own folders can be too long for a socket's path.
    with tempfile.TemporaryDirectory() as folder:
        monkeypatch.setenv("LOCALCACHED_SOCKET", f"{folder}/socket")
        yield f"{folder}/socket"
    signal.alarm(0)


@pytest.fixture
def daemon(socket, request):
    daemon = Daemon(socket, *getattr(request, "param", []))
    yield daemon
    daemon.kill()


@pytest.fixture
def cache(daemon):
    return daemon.client()
