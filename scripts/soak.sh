#!/usr/bin/env bash
# Runs many seeds of the whole-cluster test, on all cores. A failure prints its seed.
#
# usage: scripts/soak.sh [SEEDS [FIRST]]     (default: 2000 seeds, from 0)
set -euo pipefail
cd "$(dirname "$0")/.."

count=${1:-2000}
first=${2:-0}
batch=25
binary=$(cargo test --locked --lib --no-run 2>&1 | tee /dev/stderr | sed -n 's/.*Executable.*(\(.*\))$/\1/p')
for ((from = first; from < first + count; from += batch)); do
    echo "SEEDS=$from..$((from + batch < first + count ? from + batch : first + count))"
done | RUST_BACKTRACE=0 xargs -P "$(nproc)" -I{} env {} "$binary" --quiet --nocapture many_seeds |
    grep -E '^test result|fell to'
echo "All $count seeds passed."
