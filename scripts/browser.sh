#!/usr/bin/env bash
# Drives the dashboard in headless Chromium against a local cluster. Needs chromium and python3.
#   scripts/browser.sh [FOLDER_FOR_SCREENSHOTS]
#   P2PBACKUP  the binary (default: build the release one)
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
export CLUSTER=$work/cluster SETTINGS=$'[backup]\ninterval = "manual"\n[maintenance]\nprobe_interval = "1s"'
cluster() { "$root/scripts/cluster.sh" "$@"; }
# Chromium's helpers may still be writing as they end.
trap 'cluster stop; rm -rf "$work" 2>/dev/null || { sleep 2; rm -rf "$work"; }' EXIT

cluster start 6 >/dev/null
mkdir -p "$work/Photos/2026"
head -c 30000000 /dev/urandom >"$work/Photos/2026/beach.jpg"
echo text >"$work/Photos/<img src=x onerror=document.title='broken'>"
python3 "$root/scripts/lib/browser.py" "$work" "${1:-$work}" \
    "$(cluster run 0 web)" "$(cluster run 1 web)" "$(cluster run 2 web)"
cmp "$work/Photos/2026/beach.jpg" "$work/downloads/beach.jpg"
diff -r "$work/Photos" "$work/restored"
echo "the dashboard works"
