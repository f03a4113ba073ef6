"""`pip install`, three ways, each into a fresh environment outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[3]
PROGRAM = """
import importlib.metadata, pathlib, sys, localcached
folder = pathlib.Path(localcached.__file__).parent
assert folder.is_relative_to(sys.prefix)
assert all((folder / name).exists() for name in ["py.typed", "_native.pyi", "_native.abi3.so"])
assert localcached.__version__ == importlib.metadata.version("localcached")
print(localcached.Client(sys.argv[1]).get("a:b:1"))
"""


def wheel(_):
    """The one that `install-into` left."""
    [built] = Path(sys.prefix, "wheel").glob("localcached-*-cp311-abi3-*.whl")
    return built


def folder(_):
    return CHECKOUT / "client-lib/python"


def git_url(scratch):
    """Of the working tree, not the last commit, whose builds would pass for the tree's own."""
    repository = scratch / "repository"
    listing = ["git", "ls-files", "--cached", "--others", "--exclude-standard", "-z"]
    for name in subprocess.check_output(listing, cwd=CHECKOUT, text=True).split("\0"):
        if (CHECKOUT / name).is_file():
            (repository / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, repository / name)
    git = ["git", "-c", "user.name=Test", "-c", "user.email=test@localhost"]
    for step in (["init", "-q"], ["add", "."], ["commit", "-q", "--no-gpg-sign", "-m", "Test"]):
        subprocess.run([*git, *step], cwd=repository, check=True)
    return f"git+{repository.as_uri()}#subdirectory=client-lib/python"


@pytest.mark.parametrize("source", [wheel, folder, git_url])
def test_pip_installs_it(source, tmp_path, daemon, cache):
    python = tmp_path / "venv/bin/python"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv"], check=True)
    target = Path(os.environ.get("CARGO_TARGET_DIR", CHECKOUT / "target")).resolve()
    build = os.environ | {"CARGO_TARGET_DIR": str(target), "MATURIN_PEP517_ARGS": "--profile dev"}
    pip = [sys.executable, "-m", "pip", "--python", python, "install", "--no-cache-dir"]
    subprocess.run([*pip, source(tmp_path)], cwd=tmp_path, env=build, check=True)

    cache.set("a:b:1", b"stored")
    command = [python, "-I", "-c", PROGRAM, daemon.socket]
    assert subprocess.check_output(command, cwd=tmp_path, text=True) == "b'stored'\n"
