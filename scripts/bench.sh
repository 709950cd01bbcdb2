#!/usr/bin/env bash
# Measures p2pbackup beside other backup tools on the same data. They take turns, every restore is
# compared with its source, and the medians are printed.
#   scripts/bench.sh [FOLDER...]   default: 1 GiB of random files, made for the purpose
#   TOOLS      default: p2pbackup, those of restic, rustic, borg and tahoe that are installed, and cp
#   RUNS       default: 3
#   TRANSPORT  tcp or quic (default: both, as users have it)
#   P2PBACKUP  the binary (default: build the release one)
# Needs GNU time, jq, and room in TMPDIR for four times the largest folder.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
if [[ -z ${P2PBACKUP:-} ]]; then
    cargo build --release --locked --manifest-path "$root/Cargo.toml"
    P2PBACKUP=$root/target/release/p2pbackup
fi
work=$(mktemp -d)
here=$work/run back=$work/run/back
export P2PBACKUP CLUSTER=$here/cluster XDG_CACHE_HOME=$here/cache BORG_BASE_DIR=$here
export RESTIC_PASSWORD=bench RUSTIC_PASSWORD=bench BORG_PASSPHRASE=bench
# At the usual threshold, 4 of 6 is just short of safe.
export SETTINGS=$'[backup]\ninterval = "manual"\n[redundancy]\nk = 4\nmax_loss_probability = 2e-4'
started=()

cluster() { "$root/scripts/cluster.sh" "$@"; }

tidy() {
    cluster stop
    [[ ${#started[@]} -eq 0 ]] || { kill "${started[@]}"; wait "${started[@]}" || true; }
    started=()
    rm -rf "$here"
}
trap 'tidy; rm -rf "$work"' EXIT

record() { printf '%s\t%s\t%s\t%s\n' "${data##*/}" "$1" "$tool" "$2" >>"$work/figures"; }

# The time includes a sync, as not every tool waits for the disk.
timed() {
    sync
    local began=$EPOCHREALTIME
    /usr/bin/time -o "$here/peak" -f %M "${@:2}" >"$here/out" 2>"$here/log" || { cat "$here/out" "$here/log" >&2; exit 1; }
    sync
    record "$1, s" "$(awk "BEGIN { printf \"%.2f\", $EPOCHREALTIME - $began }")"
}

compare() { diff -r --no-dereference "$data" "$1" >&2 && rm -rf "$back"; }
stored() { record "stored, MB" "$(du -sb "${@:2}" | awk -v share="$1" '{ sum += $1 } END { printf "%.1f", sum * share / 1e6 }')"; }
peak() { record "$1's peak, MiB" "$(awk '/VmHWM/ { print int($2 / 1024) }' "/proc/$(cat "$CLUSTER/node$2.pid")/status")"; }

# In seconds since the node started, the kernel's share included.
processor_time() {
    awk -v ticks="$(getconf CLK_TCK)" '{ print ($14 + $15) / ticks }' "/proc/$(cat "$CLUSTER/node$1.pid")/stat"
}

with_p2pbackup() {
    cluster start 7 >/dev/null 2>"$here/log" || { cat "$here/log" >&2; exit 1; }
    local owner=("$P2PBACKUP" --home "$CLUSTER/node0" --json)
    "${owner[@]}" folder add "$data" --name data --keep-caches >/dev/null
    timed "first backup" "${owner[@]}" backup
    record "owner's processor, s/GiB" "$(du -sb "$data" | awk -v used="$(processor_time 0)" '{ printf "%.2f", used * 2 ^ 30 / $1 }')"
    stored 0.6666667 "$CLUSTER"/node[1-6]/store
    timed "unchanged backup" "${owner[@]}" backup
    record "sent for unchanged, B" "$(jq .sent_bytes "$here/out")"
    timed "status" "${owner[@]}" status
    peak owner 0
    cluster run 0 phrase >"$here/phrase"
    cluster kill 0
    local restore=("$P2PBACKUP" --home "$here/none" restore --target "$back" --phrase-file "$here/phrase" --from "$(cluster run 6 contact)")
    timed "restore" "${restore[@]}"
    record "restore's peak, MiB" $(($(cat "$here/peak") / 1024))
    compare "$back/data"
    # A stopped process takes connections and answers none, much as a sleeping computer does.
    local sleepers=("$(cat "$CLUSTER/node1.pid")" "$(cat "$CLUSTER/node2.pid")")
    kill -STOP "${sleepers[@]}"
    timed "restore, two holders silent" "${restore[@]}"
    compare "$back/data"
    cluster kill 1 2
    timed "restore, two holders gone" "${restore[@]}"
    compare "$back/data"
    peak holder 6
}

with_restic() {
    "$tool" -r "$here/repo" init >/dev/null 2>&1
    timed "first backup" "$tool" -r "$here/repo" backup "$data"
    stored 1 "$here/repo"
    timed "unchanged backup" "$tool" -r "$here/repo" backup "$data"
    if [[ $tool == restic ]]; then
        timed "restore" restic -r "$here/repo" restore latest --target "$back"
    else
        timed "restore" rustic -r "$here/repo" restore latest "$back"
    fi
    compare "$back$data"
}
with_rustic() { with_restic; }

with_borg() {
    borg init --encryption repokey "$here/repo" 2>/dev/null
    timed "first backup" borg create "$here/repo::first" "$data"
    stored 1 "$here/repo"
    timed "unchanged backup" borg create "$here/repo::second" "$data"
    mkdir "$back"
    timed "restore" env -C "$back" borg extract "$here/repo::second"
    compare "$back$data"
}

# What the disk and the kernel alone need for a restore's files.
with_cp() {
    timed "restore" cp -a "$data" "$back"
    compare "$back"
}

tahoe_node() {
    tahoe run --allow-stdin-close "$here/$1" </dev/null >"$here/$1.log" 2>&1 &
    started+=($!)
}

with_tahoe() {
    local i introducer base=$((32100 + RANDOM % 500))
    at() { echo "--port=tcp:$((base + $1)):interface=127.0.0.1" "--location=tcp:127.0.0.1:$((base + $1))"; }
    read -ra place < <(at 0)
    tahoe create-introducer "${place[@]}" "$here/introducer" >/dev/null
    tahoe_node introducer
    until [[ -s $here/introducer/private/introducer.furl ]]; do kill -0 "${started[0]}" && sleep 0.2; done
    introducer=$(cat "$here/introducer/private/introducer.furl")
    for i in 1 2 3 4 5 6; do
        read -ra place < <(at "$i")
        tahoe create-node "${place[@]}" --webport=none --introducer="$introducer" "$here/server$i" >/dev/null
        tahoe_node "server$i"
    done
    tahoe create-client --webport="tcp:$((base + 7)):interface=127.0.0.1" --introducer="$introducer" \
        --shares-needed=4 --shares-happy=6 --shares-total=6 "$here/client" >/dev/null
    tahoe_node client
    # An upload is refused until all six servers are connected.
    until head -c 1000 /dev/urandom | tahoe -d "$here/client" put - >/dev/null 2>&1; do kill -0 "${started[@]}" || exit 1; done
    tahoe -d "$here/client" create-alias bench >/dev/null
    timed "first backup" tahoe -d "$here/client" backup "$data" bench:
    mkdir "$back"
    timed "restore" tahoe -d "$here/client" cp -r bench:Latest "$back"
    compare "$back/Latest"
}

if [[ $# -eq 0 ]]; then
    mkdir "$work/random"
    for ((i = 0; i < 256; i++)); do head -c 4M /dev/urandom >"$work/random/$i"; done
    set -- "$work/random"
fi
installed() { for tool in restic rustic borg tahoe; do ! command -v "$tool" >/dev/null || echo -n "$tool "; done; }
read -ra tools <<<"${TOOLS:-p2pbackup $(installed) cp}"
for folder in "$@"; do
    data=$(realpath "$folder")
    for ((run = 1; run <= ${RUNS:-3}; run++)); do
        for tool in "${tools[@]}"; do
            echo "${data##*/}, run $run: $tool" >&2
            mkdir "$here"
            # Every tool finds the data in the page cache.
            find "$data" -type f -exec cat {} + >/dev/null
            "with_$tool"
            tidy
        done
    done
done
sort -t $'\t' -k1,3 -k4,4g "$work/figures" | awk -F '\t' '
    function flush() { if (n) printf "%-12s %-30s %-10s %10s   (%s to %s)\n", key[1], key[2], key[3], all[int((n + 1) / 2)], all[1], all[n]; n = 0 }
    $1 FS $2 FS $3 != last { flush(); last = $1 FS $2 FS $3; split(last, key, FS) }
    { all[++n] = $4 }
    END { flush() }'
