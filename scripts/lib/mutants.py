"""Takes safeguards out of a copy of the source, and has the seeded cluster look for the harm.

The copy is built once. The variable TAKEN_OUT then chooses the safeguard that is missing.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from safeguards import SAFEGUARDS, Cut

COPY = Path("target/mutants")
SWITCH = """
fn is_taken_out(name: &str) -> bool {
    static NAME: std::sync::OnceLock<String> = std::sync::OnceLock::new();
    NAME.get_or_init(|| std::env::var("TAKEN_OUT").unwrap_or_default()) == name
}
"""


def apply_cut(name: str, cut: Cut) -> None:
    path = COPY / "src" / cut.file
    statement = f'if crate::is_taken_out("{name}") {{ return {cut.returns}; }}'
    text, count = re.subn(
        rf"\bfn {cut.function}\b[^{{]*\{{",
        lambda head: head[0] + statement,
        path.read_text(),
    )
    if count != 1:
        sys.exit(f"{name}: src/{cut.file} has {count} functions called {cut.function}")
    path.write_text(text)


def make_copy() -> None:
    shutil.rmtree(COPY, ignore_errors=True)
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(listing, text=True).split("\0"):
        if Path(name).is_file():
            (COPY / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(name, COPY / name)
    with (COPY / "src/lib.rs").open("a") as library:
        library.write(SWITCH)
    for name, cuts in SAFEGUARDS.items():
        for cut in cuts:
            apply_cut(name, cut)


def build() -> Path:
    """Returns the test program. The project's own build directory has the dependencies."""
    command = ["cargo", "test", "--locked", "--lib", "--no-run", "--target-dir", ".."]
    built = subprocess.run(command, cwd=COPY, stderr=subprocess.PIPE, text=True, check=False)
    executable = re.search(r"Executable.*\((.*)\)$", built.stderr, re.MULTILINE)
    if executable is None:
        sys.exit(built.stderr)
    # Cargo may give this program the same file name as the project's own tests.
    return Path(shutil.move(COPY / executable[1], COPY / "tests.bin"))


def failure_of(program: Path, seed: int, taken_out: str) -> str | None:
    variables = os.environ | {"SEEDS": str(seed), "TAKEN_OUT": taken_out, "RUST_BACKTRACE": "0"}
    command = [str(program), "many_seeds"]
    ran = subprocess.run(command, env=variables, capture_output=True, text=True, check=False)
    broken = re.search(r"^seed \d+: .*?invariant: (.*)", ran.stdout, re.MULTILINE)
    return broken[1] if broken else None


def is_caught(program: Path, name: str, seeds: int) -> bool:
    for seed in range(seeds):
        failure = failure_of(program, seed, name)
        if failure is not None and failure_of(program, seed, "") is None:
            print(f"{name}: caught by seed {seed}: {failure[:120]}", flush=True)
            return True
    print(f"{name}: NOT CAUGHT by {seeds} seeds", flush=True)
    return False


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/mutants.sh")
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--seeds", type=int, default=400)
    parser.add_argument("--check", action="store_true")
    options = parser.parse_args()
    names = options.names or list(SAFEGUARDS)
    for name in names:
        if name not in SAFEGUARDS:
            parser.error(f"{name} is not in scripts/lib/safeguards.py")
    make_copy()
    if options.check:
        return
    program = build()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        caught = list(pool.map(lambda name: is_caught(program, name, options.seeds), names))
    sys.exit(0 if all(caught) else 1)


if __name__ == "__main__":
    main()
