#!/usr/bin/env bash
# Tests the dashboard of a local cluster in headless Chromium, with Playwright.
# Installs Debian's chromium if none is on PATH, and Playwright and axe-core into target.
#
# usage: scripts/browser.sh [FOLDER_FOR_SCREENSHOTS]
#   P2PBACKUP  the binary (default: build the release one)
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
# shellcheck source=scripts/lib/tools.sh
source "$root/scripts/lib/tools.sh"
install_commands chromium:chromium
install_python_tools
install_axe
if [[ -z ${P2PBACKUP:-} ]]; then
    cargo build --release --locked --manifest-path "$root/Cargo.toml" --target-dir "$root/target"
    export P2PBACKUP=$root/target/release/p2pbackup
fi

work=$(mktemp -d)
export CLUSTER=$work/cluster
export SETTINGS=$'[backup]\ninterval = "manual"\n[maintenance]\nprobe_interval = "1s"'
trap '"$root/scripts/cluster.sh" stop; rm -rf "$work"' EXIT

PYTHONDONTWRITEBYTECODE=1 "$venv/bin/python" "$root/scripts/lib/browser.py" \
    --work "$work" --screenshots "${1:-$work}" --axe "$axe"
echo "the dashboard works"
