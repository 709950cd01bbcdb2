#!/usr/bin/env bash
# Shows that the Windows and arm64 builds work, under Wine and qemu, and type-checks macOS. It runs
# on Debian on x86-64, and installs what it needs.
#
# usage: scripts/ports.sh [windows] [arm64] [cluster] [macos]     (default: all)
#   windows, arm64  the unit and golden tests
#   cluster         both builds and native daemons back up to each other, are destroyed, and recover
#   P2PBACKUP       the native binary (default: build the debug one)
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
# shellcheck source=scripts/lib/tools.sh
source "$root/scripts/lib/tools.sh"
# shellcheck source=scripts/lib/cross.sh
source "$root/scripts/lib/cross.sh"

# Optimising would take longer than it saves.
export CARGO_PROFILE_DEV_OPT_LEVEL=0

run_cluster() {
    prepare_windows
    prepare_arm64
    # Without the tests, dependencies would get other features, and be built a second time.
    cross "$windows" build --bins --tests --features launcher
    cross "$arm64" build --bins --tests
    if [[ -z ${P2PBACKUP:-} ]]; then
        (cd "$root" && env -u CARGO_PROFILE_DEV_OPT_LEVEL cargo build --locked --target-dir target)
    fi
    python3 -B "$root/scripts/lib/ports.py" --native "${P2PBACKUP:-$root/target/debug/p2pbackup}" \
        --windows "$ports/$windows/debug/p2pbackup.exe" --arm64 "$ports/$arm64/debug/p2pbackup"
}

[[ $# -gt 0 ]] || set -- windows arm64 cluster macos
for part in "$@"; do
    printf '\n== %s\n' "$part"
    case $part in
    windows)
        prepare_windows
        cross "$windows" test --lib --features launcher
        ;;
    arm64)
        prepare_arm64
        # The simulated weeks of a cluster would take hours under emulation.
        cross "$arm64" test --lib -- --skip cluster_test
        ;;
    cluster) run_cluster ;;
    macos) type_check aarch64-apple-darwin --lib --bins --tests ;;
    *)
        echo "there is no part called $part" >&2
        exit 2
        ;;
    esac
done
echo "The ports work."
