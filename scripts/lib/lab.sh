# shellcheck shell=bash
# A small Internet in network namespaces, and p2pbackup nodes on it. Sourced; needs root.
# No namespace has a link to this machine's own network. Everything goes when the script ends.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
[[ $EUID -eq 0 ]] || { echo "this needs root, to make network namespaces" >&2; exit 2; }
if [[ -z ${P2PBACKUP:-} ]]; then
    cargo build --release --locked --manifest-path "$root/Cargo.toml" --target-dir "$root/target"
    P2PBACKUP=$root/target/release/p2pbackup
fi
lab=p2pb$$
work=$(mktemp -d)
spaces=()
declare -A space_of pid_of
trap 'tear_down; rm -rf "$work"' EXIT

inside() { ip netns exec "$lab-$1" "${@:2}"; }

# Stops what runs in our namespaces, which only we have started, and removes them.
tear_down() {
    local space
    for space in "${spaces[@]}"; do
        ip netns pids "$lab-$space" | xargs -r kill -9 2>/dev/null || true
        ip netns delete "$lab-$space"
        rm -rf "/etc/netns/$lab-$space"
    done
    spaces=()
    rm -rf "${work:?}"/*
}

fail() {
    echo "FAILED: ${scene:+$scene: }$*" >&2
    tail -n "${LOG_LINES:-15}" "$work"/*.log >&2
    exit 1
}

# until_true SECONDS WHAT COMMAND...
until_true() {
    local deadline=$((SECONDS + $1))
    until "${@:3}" >/dev/null 2>&1; do
        [[ $SECONDS -lt $deadline ]] || fail "gave up waiting until $2"
        sleep 0.2
    done
}

space() {
    ip netns add "$lab-$1"
    spaces+=("$1")
    inside "$1" ip link set lo up
}

switch() {
    space "$1"
    inside "$1" ip link add hub type bridge mcast_snooping 0
    inside "$1" ip link set hub up
}

# plug SPACE DEVICE SWITCH ADDRESS
plug() {
    inside "$1" ip link add "$2" type veth peer name "to-$1" netns "$lab-$3"
    inside "$3" ip link set dev "to-$1" master hub up
    inside "$1" ip address add "$4/24" dev "$2"
    inside "$1" ip link set "$2" up
}

# host SPACE SWITCH ADDRESS
host() {
    space "$1"
    plug "$1" eth "$2" "$3"
}

# home SPACE NUMBER [random]: a host behind a router of its own, on the switch "net".
# Like a real router, it drops what nobody inside has asked for, and what is for an address that it
# has given up. miniupnpd refuses the addresses that are set aside for examples, so these are real
# ones, which no packet from here can reach.
home() {
    local router=$1r
    host "$router" net "11.0.0.$2"
    space "$1"
    inside "$1" ip link add eth type veth peer name lan netns "$lab-$router"
    inside "$router" sh -ec "ip address add 192.168.$2.1/24 dev lan; ip link set lan up; ip route add blackhole default"
    inside "$router" sh -ec 'echo 1 >/proc/sys/net/ipv4/ip_forward'
    inside "$1" sh -ec "ip address add 192.168.$2.2/24 dev eth; ip link set eth up; ip route add default via 192.168.$2.1"
    inside "$router" nft -f - <<RULES
table ip home {
    chain out { type nat hook postrouting priority srcnat; oifname "eth" masquerade ${3:+fully-random}; }
    chain own { type filter hook input priority filter; iifname "eth" drop; }
    chain stale { type filter hook prerouting priority raw; iifname "eth" fib daddr type != local drop; }
}
RULES
}

# readdress SPACE OLD NEW
readdress() {
    inside "$1" ip address delete "$2/24" dev eth
    inside "$1" ip address add "$3/24" dev eth
}

# thin SPACE RATE: limits what it sends.
thin() { inside "$1" tc qdisc replace dev eth root tbf rate "$2" burst 16kb latency 100ms; }

on() { inside "${space_of[$1]}" "$P2PBACKUP" --home "$work/$1" "${@:2}"; }

wake() {
    : >"$work/$1.out"
    P2PBACKUP_LOG=${P2PBACKUP_LOG:-off,p2pbackup=debug} ip netns exec "$lab-${space_of[$1]}" \
        "$P2PBACKUP" --home "$work/$1" --json daemon </dev/null >"$work/$1.out" 2>>"$work/$1.log" &
    pid_of[$1]=$!
    disown
    until_true 20 "$1 runs" grep -q contact "$work/$1.out"
}

crash() {
    kill -9 "${pid_of[$1]}"
    until_true 20 "$1 has stopped" test ! -e "/proc/${pid_of[$1]}/fd/1"
}

# node NAME SPACE [SETTING...]: settings are lines of the form section.key = value.
node() {
    space_of[$1]=$2
    mkdir "$work/$1"
    printf '%s\n' 'backup.interval = "manual"' "${@:3}" >"$work/$1/config.toml"
    on "$1" init --name "$1" >/dev/null
    wake "$1"
}

# pair GUEST HOST [QUOTA]
pair() { on "$1" join "$(on "$2" invite --quota "${3:-10GB}" 2>/dev/null)" --quota "${3:-10GB}" >/dev/null; }

# holds NAME JQ_TEST: whether a node's status passes a test.
holds() { on "$1" status --json | jq -e "$2" >/dev/null; }

# data NAME FILES SIZE: gives a node a folder of random files.
data() {
    local i
    mkdir -p "$work/data"
    for ((i = 0; i < $2; i++)); do head -c "$3" /dev/urandom >"$work/data/$i"; done
    on "$1" folder add "$work/data" >/dev/null
}

# back_up NAME [FLAG...]: succeeds if the folder is restorable.
back_up() { on "$1" backup "${@:2}" >"$work/backup.log" 2>&1 || [[ $? -eq 4 ]]; }

# restore SPACE CONTACT [FLAG...]: restores the folder with nothing but $work/phrase and a contact.
restore() {
    inside "$1" "$P2PBACKUP" --home "$work/nowhere" restore --target "$work/back" --wait 1m \
        --phrase-file "$work/phrase" --from "${@:2}" >"$work/restore.log" 2>&1 || fail "the restore"
    diff -r "$work/data" "$work/back/data" || fail "the comparison"
}

# rescue SPACE OWNER FRIEND: loses the owner, and restores its folder from the phrase.
rescue() {
    on "$2" phrase >"$work/phrase"
    crash "$2"
    rm -rf "${work:?}/$2"
    restore "$1" "$(on "$3" contact)"
}
