#!/usr/bin/env bash
# Tests the seeded cluster itself: takes each safeguard out of a copy of the source, and looks for
# a seed that fails without it and passes with it.
#
# usage: scripts/mutants.sh [--seeds N] [NAME...]     (default: all, up to 400 seeds each)
#        scripts/mutants.sh --check                   (only see that each still applies)
set -euo pipefail
cd "$(dirname "$0")/.."
exec python3 -B scripts/lib/mutants.py "$@"
