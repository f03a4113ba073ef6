"""A release that lacks lists, sets and sorted sets refuses them, and harms nothing."""

import subprocess

import pytest
import servers
from builds import HERE, Release, run

WRITES = {"a:b:list": "RPUSH {} a", "a:b:set": "SADD {} a", "a:b:zset": "ZADD {} 1 a"}


@pytest.fixture(scope="module")
def release():
    """The only release that lacks them."""
    return Release("4cc514b")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def save(binary, folder, command):
    """Has today's daemon leave a data folder, a backup and an export of a value and that write."""
    flags = [f"--data-dir={folder / 'data'}", "--durability=sync"]
    with servers.daemon(binary, folder / "today", *flags) as daemon:
        daemon.resp("SET a:b:value 1")
        daemon.resp(command)
        run(binary, "backup", folder / "backup", "--socket", daemon.socket)
        (folder / "export").write_text(run(binary, "export", "--socket", daemon.socket))


def refusal(*command):
    ended = subprocess.run(
        command, env={}, capture_output=True, text=True, timeout=servers.PATIENCE, check=False
    )
    assert ended.returncode == 2, ended.stderr
    return ended.stderr


def test_its_client_gets_a_wrong_type_error(release, binary, folder):
    with servers.daemon(binary, folder) as daemon:
        for key, command in WRITES.items():
            daemon.resp(command.format(key))
        said = release.python(HERE / "newer_types.py", daemon.socket, *WRITES)
        assert said.splitlines() == ["wrong type"] * 2 * len(WRITES)


@pytest.mark.parametrize("key", WRITES)
def test_its_daemon_refuses_files_that_hold_one(key, release, binary, folder):
    save(binary, folder, WRITES[key].format(key))
    old, data, restored = release.daemon, folder / "data", folder / "restored"
    before = contents(data)
    assert "has format 2" in refusal(old, "--socket", folder / "socket", "--data-dir", data)
    assert contents(data) == before
    assert "has format 2" in refusal(old, "restore", folder / "backup", "--data-dir", restored)
    assert not restored.exists()
    with servers.daemon(old, folder / "old") as daemon:
        assert "version 2" in refusal(old, "import", folder / "export", "--socket", daemon.socket)
        assert daemon.resp("DBSIZE") == "0"


def test_its_daemon_reads_files_that_hold_none(release, binary, folder):
    save(binary, folder, "HSET a:b:hash field 2")
    old = release.daemon
    run(old, "restore", folder / "backup", "--data-dir", folder / "restored")
    for name in ["data", "restored", "imported"]:
        with servers.daemon(old, folder / f"on-{name}", f"--data-dir={folder / name}") as daemon:
            if name == "imported":
                run(old, "import", folder / "export", "--socket", daemon.socket)
            found = [daemon.resp("GET a:b:value"), daemon.resp("HGET a:b:hash field")]
            assert found == ["1", "2"], name
