#!/usr/bin/env bash
# Tests p2pbackup between homes: routers, relays, changing addresses and partitions, in network
# namespaces with no way out. Needs root, and installs its tools on Debian.
#
# usage: scripts/netlab.sh [SCENE...]     (default: all, one after another)
#        scripts/netlab.sh --list
set -euo pipefail
scenes=(unpunchable rebooted apart renumbered forwarded moving asleep circle vouched stock_nodes
    relayed punched upnp pcp natpmp walled lan)
if [[ ${1:-} == --list ]]; then
    printf '%s\n' "${scenes[@]}"
    exit
fi
# shellcheck source=scripts/lib/lab.sh
source "$(dirname "$0")/lib/lab.sh"
# shellcheck source=scripts/lib/gear.sh
source "$(dirname "$0")/lib/gear.sh"

gives_out() { on "$1" contact --json | jq -e --arg part "$2" '.addresses | any(contains($part))'; }
withholds() { ! gives_out "$@"; }
has_relay() { gives_out "$1" p2p-circuit; }
doctor_says() { (on "$1" doctor || true) | grep -F "$2"; }
sees() { holds "$1" ".peers[] | select(.name == \"$2\") | .online"; }
misses() { holds "$1" ".peers[] | select(.name == \"$2\") | .online | not"; }
meet() { sees "$1" "$2" && sees "$2" "$1"; }
sent_by() { inside "$1" cat /sys/class/net/eth/statistics/tx_bytes; }

# timed SECONDS WHAT COMMAND...: like until_true, and says how long it took.
timed() {
    local began=$SECONDS
    until_true "$@"
    echo "$scene: $((SECONDS - began)) s until $2"
}

two_homes() {
    switch net
    home a 2 "${1:-}"
    home b 3 "${1:-}"
}

# The public node is the holder's friend alone, and gives it no space, so all data must cross both routers.
behind_two_routers() {
    two_homes "${1:-}"
    host public net 11.0.0.1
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
    relayed=$(sent_by public)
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
    two_homes
    node owner a
    node holder b
    on holder invite 2>&1 >/dev/null | grep -q "Strangers there would learn" || fail "the offer of invite"
    pair owner holder 2>"$work/join.log" && fail "they paired through two closed routers"
    grep -q "forward a port" "$work/join.log" || fail "the advice of join"
    until_true 30 "doctor explains" doctor_says holder "no way in"

    forward b 3 holder
    crash holder
    echo "network.announce = ['/ip4/11.0.0.3/tcp/$(port_of holder)']" >>"$work/holder/config.toml"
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
    host a net 11.0.0.2
    host b net 11.0.0.3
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
    readdress b 11.0.0.3 11.0.0.33
    until_true 180 "it goes on after the move" holds owner '.folders[0].state == "restorable"'
    ! has_arrived 40000000 || fail "interrupted fragments were sent again from the start"
    rescue a owner holder
}

# mapped PROTOCOL NAME: only the holder's router forwards ports, and only by that protocol.
mapped() {
    two_homes
    gateway b "$1"
    node owner a
    node holder b
    pair owner holder || fail "pairing"
    grep -q "forwards our port, by $2" "$work/holder.log" || fail "it was not mapped by $2"
    until_true 60 "doctor has proof" doctor_says holder "reach you directly"
    data owner 4 5000000
    back_up owner || fail "the backup"
    # The router must take a restarted daemon for the same one.
    crash holder
    wake holder
    until_true 30 "it has its port again" gives_out holder "11.0.0.3/tcp/$(port_of holder)"
    rescue a owner holder
}
upnp() { mapped upnp UPnP; }
pcp() { mapped pcp PCP; }
natpmp() { mapped natpmp NAT-PMP; }

# The router comes up after the daemon, and later loses power. Only the owner can dial.
rebooted() {
    two_homes
    node owner a
    node holder b
    until_true 60 "it has given up" grep -q "no router answers" "$work/holder.log"
    gateway b upnp
    timed 180 "the late router forwards" gives_out holder 11.0.0.3
    pair owner holder || fail "pairing"
    # The holder says that it has no way in, and the line goes down before it can say otherwise.
    crash br
    doctor_says holder reachability >/dev/null
    until_true 90 "the owner has heard" eval "! grep -q 11.0.0.3 '$work/owner/friends.json'"
    gateway b upnp
    power_off b
    doctor_says holder "reach you directly" && fail "doctor said that all was well"
    until_true 90 "they have lost each other" misses owner holder
    power_on b
    timed 180 "they are back after the reboot" meet owner holder
}

# Both routers forward ports, and one gets another address.
renumbered() {
    two_homes
    gateway a pcp
    gateway b upnp
    node owner a
    node holder b
    pair owner holder || fail "pairing"
    until_true 60 "the holder knows the owner's address" grep -q 11.0.0.2 "$work/holder/friends.json"
    renumber b 3 33
    timed 180 "the owner has the new address" grep -q 11.0.0.33 "$work/owner/friends.json"
    until_true 30 "the old one has left" eval "! grep -q 11.0.0.3/ '$work/owner/friends.json'"
    until_true 30 "they meet" meet owner holder
}

# A port that was forwarded by hand: the address changes five times, and then the forward is lost.
forwarded() {
    two_homes
    host public net 11.0.0.1
    node relay public
    node holder b "maintenance.probe_interval = '2s'"
    forward b 3 holder
    pair holder relay 0
    local old=3 new
    for new in 31 32 33 34 35; do
        until_true 90 "11.0.0.$old is given out" gives_out holder "11.0.0.$old/tcp"
        renumber b "$old" "$new"
        until_true 90 "11.0.0.$old has left" withholds holder "11.0.0.$old/tcp"
        old=$new
    done
    until_true 60 "doctor has proof" doctor_says holder "directly, at /ip4/11.0.0.35/"
    inside br nft flush chain ip home in
    doctor_says holder "reach you directly" && fail "doctor said that all was well"
    timed 180 "a relay is taken" has_relay holder
    withholds holder 11.0.0.35 >/dev/null || fail "the dead address was still given out"
    node owner a
    pair owner holder || fail "pairing through the relay"
}

# A VPN comes and goes. Then the computer sleeps while its router reboots.
asleep() {
    two_homes
    gateway b upnp
    node owner a "maintenance.probe_interval = '2s'"
    node holder b
    pair owner holder || fail "pairing"
    inside b sh -ec 'ip link add vpn type veth peer name far; ip address add 10.8.0.2/24 dev vpn
        ip link set vpn up; ip link set far up'
    until_true 30 "the VPN is seen" gives_out holder 10.8.0.2
    inside b ip link delete vpn
    until_true 30 "the VPN is gone" withholds holder 10.8.0.2
    until_true 60 "the port is still open" doctor_says holder "reach you directly"
    until_true 30 "they meet" meet owner holder

    kill -STOP "${pid_of[holder]}"
    local slept=$SECONDS
    power_off b
    timed 12 "the sleeper is shown offline" misses owner holder
    power_on b
    until_true 60 "it has slept for a while" eval "((SECONDS - $slept > 35))"
    kill -CONT "${pid_of[holder]}" || fail "the holder has ended"
    timed 30 "they are back after waking" meet owner holder
}

# Only the owner has paired with the reachable friend, and no hole can be punched.
circle() {
    two_homes random
    home c 4 random
    host public net 11.0.0.1
    node relay public
    node owner a
    node holder b
    node other c
    pair owner relay 0
    pair holder owner || fail "pairing through the owner's relay"
    until_true 60 "the holder has a place there too" has_relay holder
    pair other holder || fail "pairing through the relay of a friend's friend"
    data owner 4 5000000
    back_up owner || fail "the backup"

    local code
    code=$(on holder invite 2>/dev/null)
    on holder contact --new-pass >/dev/null 2>&1
    until_true 60 "the old pass is refused" is_turned_away "$code"
    until_true 60 "the holder has its place again" has_relay holder
    # The holder keeps its place through a restart, with the owner gone.
    on owner phrase >"$work/phrase"
    crash owner
    crash holder
    wake holder
    until_true 60 "the holder has its place again" has_relay holder
    rm -rf "${work:?}/owner"
    restore a "$(on holder contact)"
}

# The holder's place rests on the owner's voucher, and it is off while the owner's voucher changes.
vouched() {
    two_homes random
    host public net 11.0.0.1
    node relay public
    node owner a "maintenance.probe_interval = '2s'"
    node holder b "maintenance.probe_interval = '2s'"
    pair owner relay 0
    pair holder owner || fail "pairing through the owner's relay"
    until_true 60 "the holder has saved its voucher" grep -q voucher "$work/holder/state/neighbours.json"
    data owner 1 100000
    back_up owner || fail "the backup"

    crash holder
    on owner contact --new-pass >/dev/null 2>&1
    wake holder
    timed 90 "they meet after a new pass" meet owner holder
    until_true 60 "the holder has its place" has_relay holder

    on owner phrase >"$work/phrase"
    local contact
    contact=$(on holder contact)
    crash owner
    find "$work/owner" -mindepth 1 ! -name config.toml -delete
    on owner recover --phrase-file "$work/phrase" --from "$contact" >/dev/null || fail "recover"
    crash holder
    wake owner
    until_true 60 "the relay has heard of the new computer" sees owner relay
    crash relay
    wake relay
    wake holder
    timed 120 "they meet after a recovery" meet owner holder
    crash owner
    restore a "$contact"
}

is_turned_away() {
    inside a "$P2PBACKUP" --home "$work/nowhere" restore --target "$work/none" --wait 0s \
        --phrase-file <(on other phrase) --from "$1" >"$work/stranger.log" 2>&1 || true
    grep -q "relay does not know" "$work/stranger.log"
}

entry="network.bootstrap = ['/dnsaddr/entry.test']"

# The public network in small: it is entered at a name, at a node that has an RSA key and no relay.
public_network() {
    two_homes
    stock first 11 RSA no-relay
    stock second 12 RSA relay first
    name_server first a b
    node owner a "$entry"
    node holder b "$entry"
    on owner join "$(on holder invite --public 2>/dev/null)" "$@" >"$work/join.log" 2>&1 || fail "pairing"
    until_true 60 "a hole is punched" meet owner holder
}

stock_nodes() {
    public_network
    data owner 10 5000000
    back_up owner || fail "the backup"
    rescue a owner holder
    [[ $(sent_by second) -lt 1000000 ]] || fail "$(sent_by second) bytes went through the relay"
}

# Both get new addresses while they are off, and the relay that both knew is gone too.
apart() {
    public_network --public
    data owner 1 100000
    back_up owner || fail "the backup"
    on owner phrase >"$work/phrase"
    local old_contact
    old_contact=$(on holder contact)
    crash owner
    crash holder
    crash second
    renumber a 2 22
    renumber b 3 33
    stock third 13 Ed25519 relay first
    wake owner
    wake holder
    timed 300 "they have found each other" meet owner holder
    crash owner
    mkdir "$work/nowhere"
    echo "$entry" >"$work/nowhere/config.toml"
    restore a "$old_contact" --public
}

# Both routers pick a new port for each connection, and the only relay is a stock one.
unpunchable() {
    two_homes random
    stock first 11 Ed25519 relay
    local name
    for name in owner:a holder:b; do
        node "${name%:*}" "${name#*:}" "network.relays = ['${stock_address[first]}']" "maintenance.probe_interval = '2s'"
    done
    pair owner holder 2>"$work/join.log" || fail "pairing"
    local paired=$SECONDS
    grep -q "no hole could be punched.*forward a port" <(tr -s '\n ' ' ' <"$work/join.log") || fail "the warning of join"
    data owner 2 5000000
    back_up owner --wait 5s && fail "the backup was called restorable"
    for name in owner holder; do
        until_true 60 "status explains" holds "$name" '.warnings | any(contains("no hole could be punched"))'
    done
    # Each side probes every two seconds meanwhile.
    until_true 200 "the second try has been made" eval "((SECONDS - $paired > 150))"
    local circuits
    circuits=$(grep -c ^circuit "$work/first.out")
    echo "$scene: $circuits circuits and $(sent_by first) bytes in 150 s"
    [[ $circuits -le 4 && $(sent_by first) -lt 500000 ]] || fail "the relay was not left in peace"
    gateway b upnp
    timed 180 "they meet once UPnP is on" meet owner holder
}

install_lab_tools
[[ $# -gt 0 ]] || set -- "${scenes[@]}"
for scene in "$@"; do
    [[ " ${scenes[*]} " == *" $scene "* ]] || { echo "there is no scene $scene" >&2; exit 2; }
    began=$SECONDS
    "$scene"
    tear_down
    echo "$scene: passed in $((SECONDS - began)) s"
done
