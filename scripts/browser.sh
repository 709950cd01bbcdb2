#!/usr/bin/env bash
# Tests the dashboard of a local cluster in headless Chromium, with Playwright.
# Installs Debian's chromium if none is on PATH, and Playwright into target/python.
#
# usage: scripts/browser.sh [FOLDER_FOR_SCREENSHOTS]
#   P2PBACKUP  the binary (default: build the release one)
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
# shellcheck source=scripts/lib/tools.sh
source "$root/scripts/lib/tools.sh"
install_commands chromium:chromium
install_python_tools

work=$(mktemp -d)
export CLUSTER=$work/cluster
export SETTINGS=$'[backup]\ninterval = "manual"\n[maintenance]\nprobe_interval = "1s"'
cluster() { "$root/scripts/cluster.sh" "$@"; }
trap 'cluster stop; rm -rf "$work"' EXIT

cluster start 6 >/dev/null
mkdir -p "$work/Photos/2026"
head -c 30000000 /dev/urandom >"$work/Photos/2026/beach.jpg"
# If the page treated file names as markup, this name would change its title.
echo text >"$work/Photos/<img src=x onerror=document.title='broken'>"

"$venv/bin/python" "$root/scripts/lib/browser.py" --work "$work" --screenshots "${1:-$work}" \
    --owner "$(cluster run 0 web)" --inviter "$(cluster run 1 web)" --joiner "$(cluster run 2 web)"
cmp "$work/Photos/2026/beach.jpg" "$work/downloads/beach.jpg"
diff -r "$work/Photos" "$work/restored"
echo "the dashboard works"
