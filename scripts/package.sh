#!/usr/bin/env bash
# Builds the release for the system that it runs on, tries a backup and a restore with it, and packs
# it: a zip on Windows, and elsewhere a tarball, with a .deb on Linux.
#
# usage: scripts/package.sh SYSTEM OUTPUT_FOLDER     SYSTEM is such as linux-arm64
set -euo pipefail
system=$1
mkdir -p "$2"
out=$(cd "$2" && pwd)
cd "$(dirname "$0")/.."

programs=(target/release/p2pbackup) features=
if [[ $system == windows-* ]]; then
    programs=(target/release/p2pbackup{,w}.exe) features=launcher
    # Otherwise it would need a C runtime that a new Windows lacks.
    export RUSTFLAGS="-C target-feature=+crt-static"
fi
cargo build --release --locked --target-dir target --features "$features"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
run() { "${programs[0]}" --home "$work/home" "$@"; }
mkdir "$work/disk"
run init >/dev/null
run disk add "$work/disk"
run folder add docs
# Exit code 4 says that a backup is not safe yet, which with one disk it cannot be.
run backup || [[ $? -eq 4 ]]
run restore --folder docs --target "$work/restored"
diff -r docs "$work/restored"

version=$(run --version)
name=p2pbackup-${version##* }-$system
mkdir "$work/$name"
cp -r "${programs[@]}" README.md LICENSE-* docs config "$work/$name/"
case $system in
windows-*) (cd "$work" && 7z a "$out/$name.zip" "$name") ;;
*) tar -czf "$out/$name.tar.gz" -C "$work" "$name" ;;
esac
[[ $system != linux-* ]] || P2PBACKUP=${programs[0]} scripts/deb.sh "$out"
