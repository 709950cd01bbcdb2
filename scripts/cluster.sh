#!/usr/bin/env bash
# Runs paired p2pbackup nodes on loopback, for experiments.
set -euo pipefail

usage() {
    cat >&2 <<'USAGE'
usage: scripts/cluster.sh start N      make node0 and N-1 friends of it, and start them
       scripts/cluster.sh start        start again the nodes that are stopped
       scripts/cluster.sh list         show each node
       scripts/cluster.sh run I ARG... run a p2pbackup command on node I
       scripts/cluster.sh wake I...    start these nodes
       scripts/cluster.sh stop [I...]  stop nodes cleanly (default: all)
       scripts/cluster.sh kill [I...]  kill -9 them
       scripts/cluster.sh crash I...   kill them, and start them as new computers
       scripts/cluster.sh clean        stop all, and delete the cluster

CLUSTER    where the homes go (default: target/cluster)
P2PBACKUP  the binary (default: build the release one)
SETTINGS   more lines for each config.toml, such as $'[redundancy]\nk = 4'
TRANSPORT  tcp or quic, to listen on only that one
GROUP=1    make one group of all the nodes, in place of pairing each with node0
USAGE
    exit 2
}

root=$(cd "$(dirname "$0")/.." && pwd)
cluster=${CLUSTER:-$root/target/cluster}
binary=${P2PBACKUP:-$root/target/release/p2pbackup}
# The nodes must not follow this computer's battery or connection, or show alerts on its desktop.
export DBUS_SYSTEM_BUS_ADDRESS=unix:path=/nowhere DBUS_SESSION_BUS_ADDRESS=unix:path=/nowhere

node() { "$binary" --home "$cluster/node$1" "${@:2}"; }

all_nodes() {
    local i=0
    while [[ $i -lt $(cat "$cluster/size" 2>/dev/null || echo 0) ]]; do echo $((i++)); done
}

# The process id, if it is still that node's daemon and not a stranger that has inherited the number.
pid_of() {
    local pid
    pid=$(cat "$cluster/node$1.pid" 2>/dev/null) || return 1
    tr '\0' '\n' 2>/dev/null <"/proc/$pid/cmdline" | grep -qxF "$cluster/node$1" && echo "$pid"
}

wake() {
    local i pid
    for i in "$@"; do
        pid_of "$i" >/dev/null && continue
        : >"$cluster/node$i.out"
        "$binary" --home "$cluster/node$i" --json daemon </dev/null >"$cluster/node$i.out" 2>>"$cluster/node$i.log" &
        pid=$!
        echo "$pid" >"$cluster/node$i.pid"
        until grep -q contact "$cluster/node$i.out"; do
            kill -0 "$pid" 2>/dev/null || { tail -n 3 "$cluster/node$i.log" >&2; exit 1; }
            sleep 0.02
        done
    done
}

# A killed process loses its command line before its last thread has closed its ports.
has_ended() { ! grep -qs '^State:.[^Z]' /proc/"$1"/task/*/status; }

signal() {
    local name=$1 i pid pids=()
    shift
    for i in "$@"; do
        if pid=$(pid_of "$i"); then kill "-$name" "$pid" && pids+=("$pid"); fi
    done
    for pid in "${pids[@]}"; do
        until has_ended "$pid"; do sleep 0.02; done
    done
}

free_port() {
    local port
    while :; do
        port=$((20000 + RANDOM % 12000))
        grep -qsF "/$port\"" "$cluster"/node*/config.toml && continue
        grep -qsi ":$(printf %04X "$port") " /proc/net/{tcp,udp}{,6} || break
    done
    echo "$port"
}

create() {
    local size=$1 i port listen code
    [[ $size =~ ^[1-9][0-9]*$ ]] || usage
    if [[ -e $cluster/size ]]; then
        echo "there is a cluster in $cluster already; run \`$0 clean\` first" >&2
        exit 1
    fi
    mkdir -p "$cluster"
    echo "$size" >"$cluster/size"
    for ((i = 0; i < size; i++)); do
        mkdir -p "$cluster/node$i"
        port=$(free_port)
        listen=
        [[ ${TRANSPORT:-} == tcp ]] || listen+="\"/ip4/127.0.0.1/udp/$port/quic-v1\", "
        [[ ${TRANSPORT:-} == quic ]] || listen+="\"/ip4/127.0.0.1/tcp/$port\""
        cat >"$cluster/node$i/config.toml" <<CONFIG
[network]
listen = [$listen]
mdns = false
upnp = false
${SETTINGS:-}
CONFIG
        node "$i" init --name "node$i" >/dev/null
        wake "$i"
        if [[ $i -eq 0 ]]; then
            [[ -z ${GROUP:-} ]] || code=$(node 0 invite --group --quota 1TB 2>/dev/null)
        elif [[ -n ${GROUP:-} ]]; then
            node "$i" join "$code" --quota 1TB >/dev/null
        else
            node 0 join "$(node "$i" invite --quota 1TB 2>/dev/null)" --quota 1TB >/dev/null
        fi
    done
}

list() {
    local i pid
    for i in $(all_nodes); do
        pid=$(pid_of "$i") || pid=
        printf 'node%-3s %-16s %s\n' "$i" "${pid:+running, }${pid:-stopped}" "$cluster/node$i"
    done
}

[[ $# -ge 1 ]] || usage
command=$1
shift
mapfile -t everyone < <(all_nodes)
case $command in
start)
    [[ -n ${P2PBACKUP:-} ]] || cargo build --release --locked --manifest-path "$root/Cargo.toml" --target-dir "$root/target"
    if [[ $# -eq 0 ]]; then wake "${everyone[@]}"; else create "$1"; fi
    list
    ;;
list) list ;;
run) [[ $# -ge 2 ]] || usage; node "$@" ;;
wake) wake "$@" ;;
stop) signal TERM "${@:-${everyone[@]}}" ;;
kill) signal KILL "${@:-${everyone[@]}}" ;;
crash)
    signal KILL "$@"
    for i in "$@"; do find "$cluster/node$i" -mindepth 1 ! -name config.toml -delete; done
    wake "$@"
    ;;
clean)
    signal TERM "${everyone[@]}"
    for i in "${everyone[@]}"; do rm -rf "$cluster/node$i" "$cluster/node$i".{pid,out,log}; done
    rm -f "$cluster/size"
    rmdir "$cluster" 2>/dev/null || true
    ;;
*) usage ;;
esac
