"""A cluster of Linux, arm64 and Windows daemons. scripts/ports.sh builds them and runs this."""

import argparse
import os
import random
import subprocess
import tempfile
from pathlib import Path

from ports_node import Node, contents, wait_until

# Each of these is fine on Linux, and on Windows is a path, a stream, a device or another name.
AWKWARD = [
    b"..\\..\\escaped",
    b"C:\\escaped",
    b"notes.txt:stream",
    b"what?*<>|",
    b"line\nbreak",
    b"CON",
    b"nul.txt",
    b"aux/inside",
    b"notes.txt.",
    b"notes.txt ",
    b"notes.txt",
    b"NOTES.txt",
    b"Twin/a",
    b"twin/a",
    "caf\u00e9".encode(),
    "cafe\u0301".encode(),
    b"latin-1 caf\xe9",
    b"sub/Notes.db",
    b"sub/notes.db",
    b"sub/notes.db-wal",
]
# Of each pair of twins, one keeps its name.
RENAMED_ON_WINDOWS = 16
RUN_KEY = r"HKCU\Software\Microsoft\Windows\CurrentVersion\Run"


def step(text: str) -> None:
    print(f"-- {text}", flush=True)


def fill(node: Node) -> None:
    names = [
        b"read-only",
        "\u5199\u771f \U0001f600 & 100%.txt".encode(),
        b"/".join([b"d" * 90] * 4),
    ]
    if not node.is_windows:
        names += AWKWARD
        (node.folder / "link").symlink_to("read-only")
    for name in names:
        path = node.folder / os.fsdecode(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(node.name.encode() + name)
    (node.folder / "read-only").chmod(0o444)
    (node.folder / "empty").touch()
    (node.folder / "photo.jpg").write_bytes(random.Random(node.name).randbytes(5_000_000))


def form_group(nodes: list[Node]) -> None:
    step("making one group")
    for node in nodes:
        fill(node)
        node.run("init", "--name", node.name)
        node.start()
        # Wine turns an access list into a mode.
        assert not (node.home / "keys.json").stat().st_mode & 0o007
        (node.place / "phrase").write_text(node.run("phrase")["phrase"])
    code = nodes[0].run("invite", "--group", "--quota", "1GB")["code"]
    for node in nodes[1:]:
        node.run("join", code, "--quota", "1GB")
    for node in nodes:
        wait_for_friends(node, len(nodes) - 1)


def wait_for_friends(node: Node, number: int) -> None:
    wait_until(
        f"{node.name} sees its friends",
        lambda: sum(peer["online"] for peer in node.run("status")["peers"]) == number,
    )


def back_up(nodes: list[Node]) -> None:
    for node in nodes:
        step(f"{node.name} backs up")
        node.run("folder", "add", node.folder)
        node.run("backup")
    for node in nodes:
        assert all(peer["hosted_bytes"] > 1_000_000 for peer in node.run("status")["peers"])


def restore_other(reader: Node, owner: Node, holder: Node) -> tuple[Path, list[str]]:
    """Returns where the files went, and those that were listed as renamed."""
    step(f"{reader.name} restores the backup of {owner.name}")
    target = reader.place / "of" / owner.name / "deep" / "target"
    contact = holder.run("contact")["contact"]
    source: list[str | Path] = ["--phrase-file", owner.place / "phrase", "--from", contact]
    report = reader.run("restore", "--folder", "files", "--target", target, *source)
    assert list(target.parent.parent.iterdir()) == [target.parent]
    assert list(target.parent.iterdir()) == [target]
    return target, [it["path"] for it in report["renamed"]["named"]]


def cross_restores(linux: Node, arm64: Node, windows: Node, others: list[Node]) -> None:
    target, renamed = restore_other(windows, linux, arm64)
    assert sorted(contents(target).values()) == sorted(contents(linux.folder).values())
    assert len(renamed) == RENAMED_ON_WINDOWS, renamed
    for reader, owner in [(linux, windows), (arm64, linux)]:
        target, renamed = restore_other(reader, owner, others[0])
        assert contents(target) == contents(owner.folder)
        assert not renamed
    step("only arm64 and Windows are left to give a Linux backup back")
    for node in others:
        node.kill()
    target, _ = restore_other(linux, linux, windows)
    assert contents(target) == contents(linux.folder)
    for node in others:
        node.start()


def restore_twins(windows: Node, linux: Node, holder: Node) -> None:
    step("folders and paths that differ only in case stay apart on Windows")
    for name in ["Docs", "docs"]:
        (linux.place / name).mkdir()
        (linux.place / name / "same").write_text(name)
        linux.run("folder", "add", linux.place / name)
    linux.run("backup")
    contact = holder.run("contact")["contact"]
    source: list[str | Path] = ["--phrase-file", linux.place / "phrase", "--from", contact]
    target = windows.place / "twins"
    windows.run("restore", "--target", target, "--include", "same", "--overwrite", *source)
    assert sorted(it.read_text() for it in target.glob("*/same")) == ["Docs", "docs"]
    (windows.folder / "read-only").unlink()
    windows.run("restore", windows.word(windows.folder / "read-only").upper())
    assert (windows.folder / "read-only").exists()


def crash_and_recover(node: Node, friend: Node) -> None:
    step(f"{node.name} is destroyed, and recovers from its phrase")
    before = contents(node.folder)
    node.destroy()
    contact = friend.run("contact")["contact"]
    node.run("recover", "--phrase-file", node.place / "phrase", "--from", contact)
    node.start()
    node.run("restore", "--folder", "files", "--target", node.folder)
    assert contents(node.folder) == before
    (node.folder / "new").write_text("after the crash")
    assert node.run("backup")["folders"][0]["files"] > len(before)


def starts_at_log_on() -> bool:
    query = ["wine", "reg", "query", RUN_KEY, "/v", "p2pbackup"]
    return subprocess.run(query, capture_output=True, check=False).returncode == 0


def try_service(windows: Node) -> None:
    step("the Windows service starts, serves and stops")
    windows.kill()
    drive = Path(os.environ["WINEPREFIX"]) / "drive_c"
    try:
        windows.run("service", "install")
        wait_until("the service answers", windows.has_daemon)
        assert starts_at_log_on()
        assert list(drive.rglob("p2pbackup.lnk"))
        checks = {it["name"] for it in windows.run("doctor")["checks"]}
        assert {"QUIC", "mount"} <= checks, checks
        windows.run("backup")
    finally:
        windows.run("service", "uninstall")
    assert not windows.has_daemon()
    assert not starts_at_log_on()
    assert not list(drive.rglob("p2pbackup.lnk"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for system in ["native", "arm64", "windows"]:
        parser.add_argument(f"--{system}", required=True, help="the binary")
    given = parser.parse_args()
    # The nodes must not follow this computer's battery, or show alerts on its desktop.
    for bus in ["DBUS_SYSTEM_BUS_ADDRESS", "DBUS_SESSION_BUS_ADDRESS"]:
        os.environ[bus] = "unix:path=/nowhere"
    with tempfile.TemporaryDirectory() as directory:
        work = Path(directory)
        linux, *others = (Node(name, [given.native], work) for name in ["linux", "ben", "cleo"])
        arm64 = Node("arm64", ["qemu-aarch64", given.arm64], work)
        windows = Node("windows", ["wine", given.windows], work)
        nodes = [linux, *others, arm64, windows]
        # Wine's helpers keep the output of whatever has started them open.
        quiet = subprocess.DEVNULL
        subprocess.run(["wineserver", "--persistent"], stdout=quiet, stderr=quiet, check=False)
        try:
            subprocess.run(["wineboot"], stdout=quiet, stderr=quiet, check=True)
            form_group(nodes)
            back_up(nodes)
            cross_restores(linux, arm64, windows, others)
            restore_twins(windows, linux, arm64)
            crash_and_recover(windows, arm64)
            crash_and_recover(arm64, windows)
            try_service(windows)
        finally:
            for node in nodes:
                node.kill()
            # This ends only what runs in our own WINEPREFIX.
            subprocess.run(["wineserver", "--kill"], check=False)


if __name__ == "__main__":
    main()
