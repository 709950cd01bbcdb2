#!/usr/bin/env bash
# Tests p2pbackup between homes: routers, changing addresses and partitions, in network namespaces.
# Needs root, iproute2, nftables and jq.
#
# usage: scripts/netlab.sh [SCENE...]     (default: all of punched relayed walled lan moving)
set -euo pipefail
# shellcheck source=scripts/lib/lab.sh
source "$(dirname "$0")/lib/lab.sh"

has_relay() { on "$1" contact --json | jq -e '.addresses | any(contains("p2p-circuit"))'; }
doctor_says() { (on "$1" doctor || true) | grep -F "$2"; }

# The public node is the holder's friend alone, and gives it no space, so all data must cross both routers.
behind_two_routers() {
    switch net
    host public net 203.0.113.1
    home a 2 "${1:-}"
    home b 3 "${1:-}"
    node relay public
    node owner a
    node holder b
    pair holder relay 0
    until_true 60 "the holder has a relay" has_relay holder
    pair owner holder || fail "pairing"
    data owner 4 5000000
}

punched() {
    behind_two_routers
    until_true 60 "a hole is punched" holds owner '.peers[0].connection | . == "quic" or . == "tcp"'
    back_up owner || fail "the backup"
    rescue a owner holder
    local relayed
    relayed=$(inside public cat /sys/class/net/eth/statistics/tx_bytes)
    [[ $relayed -lt 1000000 ]] || fail "$relayed bytes went through the relay"
}

relayed() {
    behind_two_routers random
    back_up owner || fail "the backup"
    holds owner '.peers[0].connection == "relay"' || fail "it was not relayed"
    until_true 30 "doctor explains" doctor_says owner "through a relay"

    # Without the holder's pass, the relay's address is of no use.
    on owner phrase >"$work/phrase"
    local circuit
    circuit=$(on holder contact --json | jq -r '(.addresses | map(select(contains("circuit")))[0]) + "/p2p/" + .peer_id')
    inside a "$P2PBACKUP" --home "$work/nowhere" restore --target "$work/none" --wait 0s --phrase-file "$work/phrase" \
        --from "$circuit" >"$work/stranger.log" 2>&1 && fail "a stranger was relayed"
    grep -q "relay does not know" "$work/stranger.log" || fail "the refusal"

    # 20 MB at 2 MB/s take ten seconds.
    echo 'network.relay_limit = "2MB/s"' >>"$work/relay/config.toml"
    on relay status >/dev/null
    local began=$SECONDS
    rescue a owner holder
    [[ $((SECONDS - began)) -ge 9 ]] || fail "the relay's limit was not kept"
}

# With no way in at all, both sides are told why and what would mend it.
walled() {
    switch net
    home a 2
    home b 3
    node owner a
    node holder b
    pair owner holder 2>"$work/join.log" && fail "they paired through two closed routers"
    grep -q "forward a port" "$work/join.log" || fail "the advice of join"
    until_true 30 "doctor explains" doctor_says holder "no way in"

    local port
    port=$(jq .port "$work/holder/keys.json")
    inside br nft "add chain ip home in { type nat hook prerouting priority dstnat; }; add rule ip home in iifname eth tcp dport $port dnat to 192.168.3.2"
    crash holder
    echo "network.announce = ['/ip4/203.0.113.3/tcp/$port']" >>"$work/holder/config.toml"
    wake holder
    pair owner holder || fail "pairing through the forwarded port"
}

lan() {
    switch house
    host a house 192.168.1.10
    host b house 192.168.1.11
    node owner a
    node holder b
    pair owner holder
    until_true 30 "one house is proposed" holds owner '.place_proposals[0].place == "here"'
    data owner 1 100000
    crash owner
    crash holder
    readdress a 192.168.1.10 192.168.1.20
    readdress b 192.168.1.11 192.168.1.21
    wake owner
    wake holder
    until_true 60 "they meet after a restart" holds owner '.peers[0].online'
    readdress a 192.168.1.20 192.168.1.30
    readdress b 192.168.1.21 192.168.1.31
    until_true 60 "they meet while running" grep -q 192.168.1.31 "$work/owner/friends.json"
    back_up owner --wait 30s || fail "the backup"
}

has_arrived() { [[ $(inside b cat /sys/class/net/eth/statistics/rx_bytes) -gt $1 ]]; }

moving() {
    switch net
    host a net 203.0.113.2
    host b net 203.0.113.3
    node owner a "network.mdns = false"
    node holder b "network.mdns = false"
    pair owner holder
    thin a 40mbit
    data owner 6 5000000
    on owner backup >/dev/null 2>&1 &
    until_true 60 "it is under way" has_arrived 5000000
    inside net ip link set to-b nomaster
    until_true 120 "the partition is noticed" holds owner '.peers[0].online | not'
    inside net ip link set to-b master hub
    until_true 120 "it goes on after the partition" has_arrived 15000000
    readdress b 203.0.113.3 203.0.113.33
    until_true 180 "it goes on after the move" holds owner '.folders[0].state == "restorable"'
    ! has_arrived 40000000 || fail "interrupted fragments were sent again from the start"
    rescue a owner holder
}

[[ $# -gt 0 ]] || set -- punched relayed walled lan moving
for scene in "$@"; do
    [[ $scene =~ ^(punched|relayed|walled|lan|moving)$ ]] || { echo "there is no scene $scene" >&2; exit 2; }
    began=$SECONDS
    "$scene"
    tear_down
    echo "$scene: passed in $((SECONDS - began)) s"
done
