#!/usr/bin/env bash
# Runs each fuzz target for a while. Needs `cargo install cargo-fuzz`, and works on stable Rust.
#
# usage: scripts/fuzz.sh [SECONDS]     (for each target; default 180)
set -euo pipefail
cd "$(dirname "$0")/.."

cp Cargo.lock fuzz/
mkdir -p fuzz/corpus/typed
sed 's/^#\([a-z]\)/\1/; s/PORT/4242/g' config/config.example.toml >fuzz/corpus/typed/example
cargo fuzz build --sanitizer none --codegen-units 16
for target in $(cargo fuzz list); do
    cargo fuzz run --sanitizer none --codegen-units 16 "$target" -- -max_total_time="${1:-180}" -malloc_limit_mb=300 -timeout=10
done
