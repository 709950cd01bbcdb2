#!/usr/bin/env bash
# Runs the real owner and holder code on virtual time, among friends who follow a trace, and prints
# one line of JSON for each size of circle. docs/evaluation.md says what the figures mean.
#
# usage: [SETTING=VALUE ...] scripts/circles.sh [FRIENDS ...]     (default: 3 5 10 20)
#
#   AVT, BEGIN, END   a trace file, and the seconds of it to use     (default: generated)
#   BANDWIDTH         a CSV file of home links                       (default: generated)
#   CIRCLES=50        circles of each size; FIRST=0 is the first seed
#   DAYS=21  MEGABYTES=32  EDITS=4  AUDIT_HOURS=6  RESTORES=false  SLEEPY_OWNER=false
#   LIFETIME_DAYS=730  MAX_LOSS=1e-4
#   RAW               a file that gets one line of JSON for each circle
#   TEST_BINARY       the library's test binary, if it is built already
set -euo pipefail
root=$(dirname "$0")/..
for file in AVT BANDWIDTH; do
    [[ -z ${!file:-} ]] || export "$file=$(realpath "${!file}")"
done
build() {
    cargo test --manifest-path "$root/Cargo.toml" --locked --lib --no-run --message-format json |
        jq -r '.executable // empty'
}
binary=${TEST_BINARY:-$(build)}
first=${FIRST:-0}
(($#)) || set -- 3 5 10 20

for friends in "$@"; do
    seq "$first" $((first + ${CIRCLES:-50} - 1)) |
        xargs -P "$(nproc)" -I{} env FRIENDS="$friends" FIRST={} CIRCLES=1 \
            "$binary" --ignored --nocapture measure_circles |
        grep '^{' | tee -a "${RAW:-/dev/null}" | jq -cs '
        def sum(f): map(f) | add;
        def ratio(a; b): if b > 0 then a / b * 1000 | round / 1000 else null end;
        def median: sort | .[length / 2 | floor];
        [.[].restores[]] as $restores | {
            friends: .[0].friends,
            circles: length,
            restorable: ratio(sum(.restorable_hours); sum(.hours)),
            newest_safe: ratio(sum(.safe_hours); sum(.hours)),
            day_old_safe: ratio(sum(.day_old_safe_hours); sum(.hours)),
            best_restorable: ratio(sum(.best_restorable_hours); sum(.hours)),
            best_day_old_safe: ratio(sum(.best_day_old_hours); sum(.hours)),
            calm: ratio(sum(.calm_hours); sum(.hours)),
            held: ratio(sum(.held); sum(.looks)),
            held_at_end: ratio(sum(.held_at_end); length),
            repair_a_year: ratio(365 * sum(.repaired); sum(.repair_days)),
            losses: sum(.losses),
            losses_over_predicted: ratio(sum(.losses); sum(.predicted_losses)),
            restores: $restores | length,
            within_range: ratio(
                [$restores[] | select(.seconds and .low <= .seconds and .seconds <= .high)] | length;
                $restores | length),
            median_top_over_middle: [$restores[] | ratio(.high; .middle)] | median,
            top_within_3_middles: ratio(
                [$restores[] | select(.high <= 3 * .middle)] | length; $restores | length)
        }'
done
