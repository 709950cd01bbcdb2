# shellcheck shell=bash disable=SC2034,SC2154
# Other people's equipment for lab.sh, which must be sourced first: routers that forward ports on
# request, and stock libp2p nodes. All of it runs inside the lab's namespaces.

# shellcheck source=scripts/lib/tools.sh
source "$root/scripts/lib/tools.sh"
declare -A protocol_of stock_address

# in_background NAME SPACE COMMAND...
in_background() {
    ip netns exec "$lab-$2" "${@:3}" </dev/null >>"$work/$1.out" 2>&1 &
    pid_of[$1]=$!
    disown
}

# gateway HOME upnp|pcp|natpmp: has the home's router forward ports by that protocol alone.
gateway() {
    local router=$1r upnp=no natpmp=yes
    protocol_of[$1]=$2
    [[ $2 != upnp ]] || upnp=yes natpmp=no
    inside "$router" nft -f - <<RULES
table inet filter {
    chain miniupnpd {}
    chain prerouting_miniupnpd {}
    chain postrouting_miniupnpd {}
    chain forward { type filter hook forward priority filter; jump miniupnpd; }
    chain prerouting { type nat hook prerouting priority dstnat; jump prerouting_miniupnpd; }
    chain postrouting { type nat hook postrouting priority srcnat - 1; jump postrouting_miniupnpd; }
    chain input { type filter hook input priority filter; }
}
RULES
    # miniupnpd speaks PCP and NAT-PMP together. A request's first byte tells them apart.
    [[ $2 != pcp ]] || inside "$router" nft add rule inet filter input udp dport 5351 @th,64,8 0 drop
    [[ $2 != natpmp ]] || inside "$router" nft add rule inet filter input udp dport 5351 @th,64,8 2 drop
    cat >"$work/$router.conf" <<SETTINGS
ext_ifname=eth
listening_ip=lan
enable_upnp=$upnp
enable_natpmp=$natpmp
secure_mode=yes
ipv6_disable=yes
uuid=3d3cec3a-8cf0-11e0-98ee-001a6bd2d07b
allow 1024-65535 192.168.0.0/16 1024-65535
deny 0-65535 0.0.0.0/0 0-65535
SETTINGS
    rm -f "$work/$router.pid"
    in_background "$router" "$router" "$lab_tools/usr/sbin/miniupnpd" -d -f "$work/$router.conf" -P "$work/$router.pid"
}

# power_off HOME: its router forgets all mappings and connections, and leaves the Internet.
power_off() {
    crash "$1r"
    inside net ip link set "to-$1r" nomaster
    inside "$1r" nft delete table inet filter
    inside "$1r" conntrack -F 2>/dev/null
}

# power_on HOME: miniupnpd then takes its requests at another port.
power_on() {
    inside "$1r" conntrack -F 2>/dev/null
    inside net ip link set "to-$1r" master hub
    gateway "$1" "${protocol_of[$1]}"
}

# renumber HOME OLD NEW: the provider gives the home's router another address.
renumber() {
    readdress "$1r" "11.0.0.$2" "11.0.0.$3"
    inside "$1r" conntrack -F 2>/dev/null
}

# forward HOME NUMBER NODE: its user forwards the node's TCP port by hand.
forward() {
    inside "$1r" nft "add chain ip home in { type nat hook prerouting priority dstnat; };
        add rule ip home in iifname eth tcp dport $(port_of "$3") dnat to 192.168.$2.2"
}

port_of() { jq .port "$work/$1/keys.json"; }

# stock NAME NUMBER Ed25519|RSA relay|no-relay [OTHER]: a js-libp2p node on the switch "net".
stock() {
    host "$1" net "11.0.0.$2"
    in_background "$1" "$1" node "$lab_tools/node.mjs" "11.0.0.$2" "$3" "$4" ${5:+"${stock_address[$5]}"}
    until_true 120 "$1 runs" grep -q /p2p/ "$work/$1.out"
    stock_address[$1]=$(grep -m 1 /p2p/ "$work/$1.out")
}

# name_server NODE HOME...: gives the homes a DNS server, at which /dnsaddr/entry.test leads to the
# stock node in two steps, as the public network's names do.
name_server() {
    local home address=${stock_address[$1]}
    host dns net 11.0.0.53
    in_background dns dns dnsmasq --keep-in-foreground --no-resolv --no-hosts --conf-file=/dev/null \
        --pid-file= --user=root "--txt-record=_dnsaddr.entry.test,dnsaddr=/dnsaddr/one.entry.test/p2p/${address##*/}" \
        "--txt-record=_dnsaddr.one.entry.test,dnsaddr=$address"
    for home in "${@:2}"; do
        mkdir -p "/etc/netns/$lab-$home"
        echo "nameserver 11.0.0.53" >"/etc/netns/$lab-$home/resolv.conf"
    done
}
