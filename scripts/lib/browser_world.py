"""The computers and the files that the dashboard is tried on."""

import os
import random
import struct
import subprocess
import zlib
from pathlib import Path

CLUSTER = Path(__file__).parent.parent / "cluster.sh"
# If the page treated names or contents as markup, this would change its title.
MARKUP = "<img src=x onerror=document.title='broken'>"


def sunset(width: int = 640, height: int = 360) -> bytes:
    """A small picture, as a PNG file."""

    def pixel(x: int, y: int) -> tuple[int, int, int]:
        if y > 240:
            return (20, 170 - y // 3, 240 - y // 3)
        if (x - 420) ** 2 + (y - 215) ** 2 < 55**2:
            return (255, 235, 170)
        return (130 + y // 2, 90 + y // 3, 170 - y // 3)

    def chunk(kind: bytes, data: bytes) -> bytes:
        checksum = zlib.crc32(kind + data)
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", checksum)

    rows = (bytes([0, *(c for x in range(width) for c in pixel(x, y))]) for y in range(height))
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0))
    pixels = chunk(b"IDAT", zlib.compress(b"".join(rows)))
    return b"\x89PNG\r\n\x1a\n" + header + pixels + chunk(b"IEND", b"")


def contents(folder: Path) -> dict[Path, bytes]:
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in files}


class World:
    """node0 is the owner, and is paired with node1 to node5."""

    def __init__(self, work: Path) -> None:
        self.work = work
        # The home folder of the user of any daemon that starts from now on.
        self.home = work / "home/lovelace"
        files = {
            "Photos/2026/beach.png": sunset(),
            "Photos/2026/waves.mp4": random.Random(1).randbytes(30_000_000),
            f"Photos/{MARKUP}.svg": f"<svg onload=document.title='broken'>{MARKUP}".encode(),
            "Documents/letter.txt": b"Dear Ben, this is the first draft.",
            "Documents/taxes.pdf": random.Random(2).randbytes(2_000_000),
            "Documents/scratch.tmp": b"not worth keeping",
        }
        for name, data in files.items():
            (self.home / name).parent.mkdir(parents=True, exist_ok=True)
            (self.home / name).write_bytes(data)
        self.cluster("start", "6")

    def cluster(self, *arguments: str) -> None:
        environment = {**os.environ, "HOME": str(self.home)}
        subprocess.run(
            [CLUSTER, *arguments], env=environment, check=True, stdout=subprocess.DEVNULL
        )

    def ask(self, node: int, command: str) -> str:
        return subprocess.check_output([CLUSTER, "run", str(node), command], text=True).strip()
