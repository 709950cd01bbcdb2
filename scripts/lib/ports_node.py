"""One computer of the mixed cluster: native, under qemu, or under Wine."""

import json
import os
import shutil
import socket
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

# Long enough for an unoptimised build under emulation, on a busy machine.
PATIENCE_SECONDS = 600


def wait_until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(what)
        time.sleep(0.2)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


class Node:
    def __init__(self, name: str, program: list[str], work: Path) -> None:
        self.name = name
        self.program = program
        self.is_windows = program[0] == "wine"
        self.place = work / name
        self.home = self.place / "home"
        self.folder = self.place / "files"
        self.daemon: subprocess.Popen[bytes] | None = None
        self.folder.mkdir(parents=True)
        self.write_settings()

    def write_settings(self) -> None:
        port = free_port()
        self.home.mkdir()
        (self.home / "config.toml").write_text(
            f'[network]\nlisten = ["/ip4/127.0.0.1/tcp/{port}", "/ip4/127.0.0.1/udp/{port}/quic-v1"]\n'
            'mdns = false\nupnp = false\n[backup]\ninterval = "manual"\n[redundancy]\nk = 2\n'
        )

    def word(self, value: str | Path) -> str:
        """Wine shows the whole file system as the drive Z."""
        if self.is_windows and isinstance(value, Path):
            return "Z:" + str(value).replace("/", "\\")
        return str(value)

    def command(self, *arguments: str | Path) -> list[str]:
        words = [self.word(it) for it in ("--home", self.home, *arguments)]
        return [*self.program, *words]

    def attempt(self, *arguments: str | Path) -> subprocess.CompletedProcess[bytes]:
        command = self.command("--json", *arguments)
        if self.is_windows:
            # On a busy machine, Wine can lose the exit code of a program with several threads on
            # its way out to Linux. `cmd` gets the code as Windows gives it.
            command[1:2] = ["cmd", "/c", self.word(Path(command[1]).resolve())]
        # Under Wine, a service that a command starts keeps the command's standard error open.
        errors = self.place / "errors"
        with errors.open("wb") as file:
            done = subprocess.run(
                command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=file,
                timeout=PATIENCE_SECONDS,
                check=False,
            )
        done.stderr = errors.read_bytes()
        return done

    def run(self, *arguments: str | Path) -> Any:
        done = self.attempt(*arguments)
        assert done.returncode == 0, done
        return json.loads(done.stdout)

    def start(self) -> None:
        said = self.place / "daemon.out"
        with said.open("wb") as output, (self.place / "daemon.log").open("ab") as log:
            daemon = subprocess.Popen(
                self.command("--json", "daemon"),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=log,
            )
        self.daemon = daemon
        wait_until(
            f"{self.name} starts",
            lambda: daemon.poll() is not None or b"contact" in said.read_bytes(),
        )
        assert daemon.poll() is None, (self.place / "daemon.log").read_text()

    def kill(self) -> None:
        if self.daemon is not None:
            self.daemon.kill()
            self.daemon.wait()
            self.daemon = None

    def destroy(self) -> None:
        """Leaves a new computer, with another port."""
        self.kill()
        shutil.rmtree(self.home)
        shutil.rmtree(self.folder)
        self.write_settings()

    def has_daemon(self) -> bool:
        return self.attempt("web").returncode == 0


def contents(top: Path) -> dict[bytes, tuple[bytes, int, bool]]:
    """Each file's bytes, its time to the 100 ns that Windows keeps, and whether it is writable."""
    found = {}
    for path in top.rglob("*"):
        if path.is_file() and not path.is_symlink():
            facts = path.stat()
            described = (path.read_bytes(), facts.st_mtime_ns // 100, bool(facts.st_mode & 0o200))
            found[os.fsencode(path.relative_to(top))] = described
    return found
