"""The client libraries and the daemon of a released commit, and today's libraries."""

import functools
import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
CHECKOUT = HERE.parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", CHECKOUT / "target")).resolve()
# A bound, not a target. A cold build on a busy machine takes minutes.
COMMAND_SECONDS = 1800

# These modules of a release's client tests look into the arena, which is no interface.
PRIVATE_MODULES = ["allocations", "arena_access", "go_between", "hit_cost"]
# The release's own package for those tests would build its daemon too.
TESTS_MANIFEST = """
[package]
name = "released-tests"
version.workspace = true
edition.workspace = true

[dev-dependencies]
localcached-client = { workspace = true, features = ["serde", "tokio"] }
nix.workspace = true
serde.workspace = true
serde_json.workspace = true
tempfile.workspace = true
tokio.workspace = true

[[test]]
name = "released_client"
path = "../daemon/tests/client/main.rs"
"""


def run(*command: str | Path, cwd: Path = CHECKOUT, **variables: str | Path) -> str:
    """Returns the output. Nothing that it starts can reach the host's own daemon."""
    inherited = {name: it for name, it in os.environ.items() if not name.startswith("LOCALCACHED_")}
    own = {"CARGO_TARGET_DIR": TARGET, "LOCALCACHED_SOCKET": f"{os.devnull}/socket"}
    environment = inherited | {name: str(value) for name, value in (own | variables).items()}
    ended = subprocess.run(
        command,
        cwd=cwd,
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=COMMAND_SECONDS,
        check=False,
    )
    if ended.returncode != 0:
        raise AssertionError(f"{' '.join(map(str, command))}\n{ended.stdout}{ended.stderr}")
    return ended.stdout


def artifacts(*arguments: str, cwd: Path, **variables: str | Path) -> list[dict]:
    """Runs cargo, and returns what it says of each thing that it built or found built."""
    lines = run(
        "cargo", *arguments, "--message-format=json-render-diagnostics", cwd=cwd, **variables
    )
    messages = map(json.loads, lines.splitlines())
    return [message for message in messages if message["reason"] == "compiler-artifact"]


class Version:
    """A source tree, whose libraries are built when they are first asked for."""

    def __init__(self, name: str, source: Path) -> None:
        self.name, self.source = name, source
        self.header = source / "client-lib/c/include/localcached.h"

    def _empty_folder(self, name: str) -> Path:
        folder = TARGET / "compatibility" / self.name / name
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        return folder

    @functools.cached_property
    def c_library(self) -> Path:
        """The shared library, under its soname in a folder of its own."""
        built = artifacts("build", "--locked", "-p", "localcached-c", cwd=self.source)
        [library] = [name for name in built[-1]["filenames"] if name.endswith(".so")]
        [soname] = re.findall(r"SONAME +(\S+)", run("objdump", "-p", library))
        return Path(shutil.copy(library, self._empty_folder("c") / soname))

    @functools.cached_property
    def python_path(self) -> Path:
        """The unpacked wheel."""
        folder, maturin = self._empty_folder("python"), Path(sys.executable).with_name("maturin")
        manifest = self.source / "client-lib/python/Cargo.toml"
        run(maturin, "build", "--manifest-path", manifest, "--profile", "dev", "--out", folder)
        [wheel] = folder.glob("*.whl")
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(folder)
        return folder

    def python(self, *arguments: str | Path, cwd: Path = HERE) -> str:
        """Runs Python with this version's package, whichever is installed."""
        return run(sys.executable, *arguments, cwd=cwd, PYTHONPATH=self.python_path)


class Release(Version):
    def __init__(self, commit: str) -> None:
        super().__init__(commit, TARGET / "compatibility" / commit / "source")
        self.rust_tests = self.source / "daemon/tests/client/main.rs"
        # The copy is made last, so an interrupted or outdated unpacking is done again.
        recipe = self.source / "builds.py"
        if not recipe.exists() or recipe.read_bytes() != Path(__file__).read_bytes():
            self._unpack()
            self._set_apart()
            shutil.copy(__file__, recipe)

    def _unpack(self) -> None:
        archive = self._empty_folder("source").with_suffix(".tar")
        run("git", "--git-dir=.git", "archive", "--output", archive, self.name)
        run("tar", "--extract", "--no-same-owner", "--file", archive, cwd=self.source)
        archive.unlink()

    def _set_apart(self) -> None:
        """Lets the release share today's build folder, and so its dependencies."""
        # Cargo would take a crate of the same version and relative path for today's.
        self._edit("Cargo.toml", r'^version = "(.*)"', rf'version = "\1+{self.name}"')
        # The files of these two libraries have no hash in their names.
        for binding in ("c", "python"):
            manifest = f"client-lib/{binding}/Cargo.toml"
            self._edit(manifest, r'^(\[lib\]\nname = "\w+)', rf"\1_{self.name}")
        # Nor has the daemon's, which would take the place of today's.
        with (self.source / "daemon/Cargo.toml").open("a") as manifest:
            manifest.write(f'\n[[bin]]\nname = "localcached_{self.name}"\npath = "src/main.rs"\n')
        # The clients are built faster without optimisation, and the tests wait for the daemon.
        self._edit("Cargo.toml", r"^localcached-.*\.opt-level.*\n", "")

        self._edit("Cargo.toml", r"^((default-)?members = \[)", r'\1"released-tests",')
        (self.source / "released-tests").mkdir()
        (self.source / "released-tests/Cargo.toml").write_text(TESTS_MANIFEST)
        self._edit(self.rust_tests, rf"^(#\[path.*\n)?mod ({'|'.join(PRIVATE_MODULES)});\n", "")
        run("cargo", "update", "--workspace", cwd=self.source)

    def _edit(self, name: str | Path, pattern: str, replacement: str) -> None:
        path = self.source / name
        text, count = re.subn(pattern, replacement, path.read_text(), flags=re.MULTILINE)
        assert count > 0, f"{path} has nothing like {pattern}"
        path.write_text(text)

    @functools.cached_property
    def daemon(self) -> Path:
        built = artifacts("build", "--locked", "--bin", f"localcached_{self.name}", cwd=self.source)
        return Path(built[-1]["executable"])

    def build_rust_tests(self, daemon: Path) -> Path:
        # All the default members are selected, so each dependency has the features of today's build.
        arguments = ["test", "--locked", "--no-run", "--test", "released_client"]
        built = artifacts(*arguments, cwd=self.source, CARGO_BIN_EXE_localcached=daemon)
        return Path(built[-1]["executable"])
