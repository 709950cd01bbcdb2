#!/usr/bin/env bash
# Measures p2pbackup on thin, distant and lossy links, and in a large group, in network namespaces.
# Needs root, iproute2, nftables, jq, iperf3, and for delay either netem or vde-switch and vde-wirefilter.
#
# usage: scripts/netbench.sh [SCENE...]     (default: all of uplink lossy slow_holder slow_no_more group)
set -euo pipefail
# shellcheck source=scripts/lib/lab.sh
source "$(dirname "$0")/lib/lab.sh"

now() { date +%s.%N; }
since() { awk "BEGIN { printf \"%.1f\", $(now) - $1 }"; }
quiet=("network.mdns = false" "network.upnp = false")

# delay SPACE MILLISECONDS: each way, on its link to the switch "net".
delay() {
    if inside net tc qdisc add dev "to-$1" root netem delay "$((2 * $2))ms" 2>/dev/null; then return; fi
    inside net sh -ec "ip tuntap add near mode tap; ip tuntap add far mode tap; ip link add spur type bridge
        ip link set to-$1 master spur; ip link set near master spur up; ip link set far master hub up; ip link set spur up
        vde_switch --daemon --hub --tap near --sock '$work/vde' </dev/null >'$work/vde.txt' 2>&1
        setsid -f sh -c \"sleep infinity | wirefilter -v '$work/vde':tap://far -d $2\" </dev/null >>'$work/vde.txt' 2>&1"
}

# An owner on a thin link, with so many holders.
village() {
    local i
    switch net
    host a net 203.0.113.100
    node owner a "${quiet[@]}" "${@:2}"
    for ((i = 1; i <= $1; i++)); do
        host "h$i" net "203.0.113.$i"
        node "holder$i" "h$i" "${quiet[@]}"
        pair owner "holder$i"
    done
}

uplink() {
    village 5
    thin a 20mbit
    delay a 25
    inside h1 iperf3 --server --one-off --daemon
    local tcp began seconds sent
    until_true 10 "the link is up" inside a timeout 2 bash -c ": </dev/tcp/203.0.113.1/$(jq .port "$work/holder1/keys.json")"
    tcp=$(inside a iperf3 --client 203.0.113.1 --time 30 --json | jq '.end.sum_received.bits_per_second / 1e6')
    data owner 20 4000000
    began=$(now)
    sent=$(on owner backup --json | jq .sent_bytes)
    seconds=$(since "$began")
    awk "BEGIN { rate = $sent * 8e-6 / $seconds; printf \"20 Mbit/s, 50 ms: plain TCP %.2f Mbit/s, fragments %.2f Mbit/s (%.1f%%)\n\", $tcp, rate, 100 * rate / $tcp }"
}

lossy() {
    village 3
    thin a 1mbit
    delay a 25
    inside a nft 'add table inet loss; add chain inet loss in { type filter hook input priority 0; }; add rule inet loss in numgen random mod 100 0 drop'
    for i in 1 2 3; do
        inside "h$i" nft 'add table inet loss; add chain inet loss in { type filter hook input priority 0; }; add rule inet loss in numgen random mod 100 0 drop'
    done
    data owner 2 3000000
    local began
    began=$(now)
    on owner backup >/dev/null || fail "the backup"
    echo "1 Mbit/s, 1% loss: safe in $(since "$began") s, with $(grep -cE 'stopped answering|broke off' "$work/owner.log" || true) timeouts or breaks"
}

# Six holders with room for one more; each of their lines is 40 Mbit/s, but for the first's.
time_with() {
    village 6 "redundancy.k = 3"
    thin a 40mbit
    inside net tc qdisc add dev to-a root tbf rate 80mbit burst 32kb latency 100ms
    local i rate began backup
    # A first small backup settles the set, so that the slow holder is one of its members.
    data owner 1 1000
    back_up owner
    local slow
    slow=$(on owner status --json | jq -r '[.peers[] | select(.holds_bytes > 0)][0].name | ltrimstr("holder")')
    for i in 1 2 3 4 5 6; do
        rate=40mbit
        [[ $i != "$slow" ]] || rate=$1
        thin "h$i" "$rate"
        inside net tc qdisc add dev "to-h$i" root tbf rate "$rate" burst 16kb latency 100ms
    done
    data owner 40 5000000
    began=$(now)
    on owner backup >/dev/null || fail "the backup"
    backup=$(since "$began")
    began=$(now)
    rescue a owner "holder$slow"
    echo "one holder at $1: backup $backup s, restore $(since "$began") s"
    tear_down
}

slow_holder() {
    time_with 40mbit
    time_with 4mbit
}

# Whether the last word in the owner's log is that holder1 is slow.
is_marked_slow() { grep 'holder1 .*counts as slow' "$work/owner.log" | tail -n 1 | grep -qv 'no longer'; }

# The holders are far away, so once the first one's line is mended, the round trip bounds them all.
slow_no_more() {
    village 5 "redundancy.k = 2"
    delay a 100
    inside net tc qdisc add dev to-h1 root tbf rate 4mbit burst 16kb latency 100ms
    data owner 20 5000000
    until_true 60 "all are online" holds owner '[.peers[].online] | all'
    local began
    began=$(now)
    on owner backup >/dev/null || fail "the first backup"
    is_marked_slow || fail "holder1 was not found to be slow"
    echo "200 ms, one holder at 4 Mbit/s: 100 MB safe in $(since "$began") s"
    inside net tc qdisc delete dev to-h1 root
    # A mark stands for a quarter of an hour.
    sleep 900
    head -c 300000000 /dev/urandom >"$work/data/more"
    began=$(now)
    on owner backup >/dev/null || fail "the second backup"
    ! is_marked_slow || fail "holder1 still counts as slow"
    echo "its line mended: 300 MB safe in $(since "$began") s, and it has lost its mark"
    on owner status --json | jq -r '.peers[] | "  \(.name) holds \(.holds_bytes / 1e6 | round) MB"'
}

cluster() { inside a "$root/scripts/cluster.sh" "$@"; }
knows() { [[ $(cluster run "$1" friend list --json | jq length) -eq $2 ]]; }

# A hundred daemons on one loopback, a fifth of them stopped and started as the backups run.
group() {
    space a
    export CLUSTER=$work/cluster GROUP=1 P2PBACKUP SETTINGS=$'[backup]\ninterval = "manual"'
    local size=${MEMBERS:-100} began i times=() before
    began=$(now)
    cluster start "$size" >/dev/null
    for ((i = 0; i < size; i++)); do until_true 600 "node$i knows all" knows "$i" $((size - 1)); done
    echo "$size members have joined and know each other after $(since "$began") s"
    mkdir "$work/data"
    head -c 50000000 /dev/urandom >"$work/data/file"
    for ((i = 0; i < 10; i++)); do
        mapfile -t leaving < <(seq $((10 + i % 4)) 4 $((size - 1)) | head -n $((size / 5)))
        cluster run "$i" folder add "$work/data" >/dev/null
        cluster kill "${leaving[@]}" &
        began=$(now)
        cluster run "$i" backup --wait 2m >"$work/backup.log" || fail "the backup of node$i"
        times+=("$(since "$began")")
        wait
        cluster wake "${leaving[@]}"
    done
    echo "50 MB is safe after, in seconds: ${times[*]}; the last at $(cluster run 9 status --json | jq -r '.folders[0] | "\(.k) of \(.n)"')"
    sleep 100
    before=$(inside a cat /sys/class/net/lo/statistics/tx_bytes)
    sleep 120
    echo "idle traffic: $((($(inside a cat /sys/class/net/lo/statistics/tx_bytes) - before) / 120 / size)) bytes a second sent by each"
    for ((i = 0; i < size; i++)); do
        awk '/VmRSS/ { print int($2 / 1024) }' "/proc/$(cat "$CLUSTER/node$i.pid")/status"
    done | sort -n | awk '{ all[NR] = $1 } END { print "resident MiB: median " all[int((NR + 1) / 2)] ", most " all[NR] }'
    for ((i = 0; i < size; i++)); do
        cluster run "$i" friend list --json | jq 'map(select(.connection)) | length'
    done | sort -n | awk '{ all[NR] = $1 } END { print "connected peers: median " all[int((NR + 1) / 2)] ", most " all[NR] }'
}

[[ $# -gt 0 ]] || set -- uplink lossy slow_holder slow_no_more group
for scene in "$@"; do
    [[ $scene =~ ^(uplink|lossy|slow_holder|slow_no_more|group)$ ]] || { echo "there is no scene $scene" >&2; exit 2; }
    "$scene"
    tear_down
done
