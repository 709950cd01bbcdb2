#!/usr/bin/env bash
# Time and memory as a backup grows, on seven daemons at 4 of 6.
#   scripts/scale.sh files N       N small files, and then one changed while the daemon watches
#   scripts/scale.sh large GIB     one random file, and then 100 bytes inserted in its middle
#   scripts/scale.sh snapshots N   N snapshots of 1,000 small files, one changed for each
#   scripts/scale.sh catalog GB    the chunks and packs of so many gigabytes, with a thousandth of the bytes
#   P2PBACKUP  the binary (default: build the release one)
# `catalog` syncs a file for every fragment, so give it TMPDIR=/dev/shm.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scene=${1:?files, large, snapshots or catalog} amount=${2:?how many}
if [[ -z ${P2PBACKUP:-} ]]; then
    cargo build --release --locked --manifest-path "$root/Cargo.toml"
    P2PBACKUP=$root/target/release/p2pbackup
fi
[[ $scene != catalog ]] || export P2PBACKUP_SHRUNK_FOR_BENCHMARK=1
work=$(mktemp -d)
export P2PBACKUP CLUSTER=$work/cluster
export SETTINGS=$'[backup]\ninterval = "manual"\n[redundancy]\nk = 4\nmax_loss_probability = 2e-4\n[retention]\nlast = 100000'
cluster() { "$root/scripts/cluster.sh" "$@"; }
trap 'cluster kill; rm -rf "$work"' EXIT
owner() { "$P2PBACKUP" --home "$CLUSTER/node0" --json "$@"; }
peak() { awk '/VmHWM/ { print int($2 / 1024) }' "/proc/$(cat "$CLUSTER/node$1.pid")/status"; }

timed() {
    local began=$EPOCHREALTIME
    "${@:2}" >"$work/out" || { cat "$work/out" >&2; exit 1; }
    awk "BEGIN { printf \"$1: %.2f s\", $EPOCHREALTIME - $began }"
    echo "; peaks so far: owner $(peak 0) MiB, holder $(peak 1) MiB"
}

# Prints the seconds from a change until its snapshot is restorable, less the quiet period of 0.1 s.
watched_change() {
    local log=$CLUSTER/node0.log made began
    made=$(grep -c 'is restorable' "$log" || true)
    echo "$1" >"$data/1/aaa"
    began=$EPOCHREALTIME
    until (($(grep -c 'is restorable' "$log") > made)); do sleep 0.01; done
    awk "BEGIN { printf \"%.2f\", $EPOCHREALTIME - $began - 0.1 }"
}

data=$work/data
mkdir "$data"
case $scene in
files)
    for ((i = 0; i < amount / 1000; i++)); do
        mkdir "$data/$i"
        head -c 100000 /dev/urandom | split -a 3 -b 100 - "$data/$i/"
    done
    ;;
snapshots) head -c 100000 /dev/urandom | split -a 3 -b 100 - "$data/" ;;
large) head -c "${amount}G" /dev/urandom >"$data/file" ;;
catalog) head -c "${amount}MB" /dev/urandom | split -a 4 -b 100kB - "$data/" ;;
*) echo "there is no scene $scene" >&2; exit 2 ;;
esac
sync
cluster start 7 >/dev/null 2>"$work/out" || { cat "$work/out" >&2; exit 1; }
owner folder add "$data" >/dev/null
timed "first backup" owner backup
if [[ $scene == snapshots ]]; then
    more() { for ((i = 1; i < amount; i++)); do echo "$i" >"$data/aaa" && owner backup; done; }
    timed "the other backups" more
fi
timed "status" owner status
if [[ $scene == large ]]; then
    { head -c $((amount * 512))M "$data/file"; head -c 100 /dev/zero; tail -c $((amount * 512))M "$data/file"; } >"$work/new"
    mv "$work/new" "$data/file"
else
    echo change >"$data/change"
fi
timed "backup of a small change" owner backup
echo "  $(jq .sent_bytes "$work/out") bytes sent; $(du -sm "$CLUSTER/node0/state" | cut -f1) MiB of state"
if [[ $scene == catalog ]]; then
    # The first one loads the catalog, and may wait while the first backup's recipes are removed.
    echo again >"$data/change"
    timed "backup of the next small change" owner backup
fi
if [[ $scene == files ]]; then
    config=$CLUSTER/node0/config.toml
    cp "$config" "$work/config"
    sed -i 's/^interval = .*/interval = "1d"\nafter_change = "100ms"/' "$config"
    # The daemon reads its settings and sets its watches, and a command then reads everything.
    sleep 10
    owner backup >/dev/null
    for round in 1 2 3; do
        sleep 2
        echo "a change with the daemon watching: $(watched_change "$round") s"
    done
    cp "$work/config" "$config"
fi
cluster stop 0
timed "start-up" cluster wake 0
timed "audit" owner check
timed "prune" owner prune --keep-last 1
owner phrase | jq -r .phrase >"$work/phrase"
mkdir "$work/new"
cp "$CLUSTER/node0/config.toml" "$work/new"
timed "recover" "$P2PBACKUP" --home "$work/new" recover --phrase-file "$work/phrase" --from "$(cluster run 1 contact)"
