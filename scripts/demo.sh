#!/usr/bin/env bash
# Backs a folder up to a local cluster, destroys the owner and as many holders as the code allows,
# restores from the 24 words, and compares. The folder is only read.
#
# usage: scripts/demo.sh [FOLDER]     (default: this project's source)
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
folder=${1:-$root/src}
[[ -d $folder ]] || { echo "$folder is not a folder" >&2; exit 2; }
folder=$(cd -- "$folder" && pwd)
friends=5

step() { printf '\n== %s\n' "$*"; }
cluster() { "$root/scripts/cluster.sh" "$@"; }
number() { sed -n "s/^ *\"$1\": \([0-9]*\).*/\1/p" | head -n 1; }

if [[ -z ${P2PBACKUP:-} ]]; then
    step "Building"
    cargo build --release --locked --manifest-path "$root/Cargo.toml" --target-dir "$root/target"
    export P2PBACKUP=$root/target/release/p2pbackup
fi

work=$(mktemp -d)
export CLUSTER=$work/cluster SETTINGS=$'[backup]\ninterval = "manual"'
trap 'cluster clean; chmod -R u+rwX "$work"; rm -rf "$work"' EXIT

step "Starting an owner and $friends friends"
cluster start $((friends + 1))

step "Backing up $folder"
inside=()
[[ $work != "${folder%/}"/* ]] || inside=(--exclude "${work#"${folder%/}"}")
cluster run 0 folder add "$folder" --name demo --keep-caches "${inside[@]}"
cluster run 0 backup
status=$(cluster run 0 status --json)
k=$(number k <<<"$status")
n=$(number n <<<"$status")
cluster run 0 phrase >"$work/phrase"

step "Destroying the owner and $((n - k)) of its $n holders"
for ((i = 0; i <= n - k; i++)); do
    cluster kill "$i"
    rm -rf "$CLUSTER/node$i"
done
cluster list

step "Restoring from the 24 words and one friend's contact"
"$P2PBACKUP" --home "$work/empty" restore --folder demo --target "$work/restored" \
    --phrase-file "$work/phrase" --from "$(cluster run "$friends" contact)" --wait 1m

step "Comparing"
# Names, kinds, modes, link targets and times, and then the contents of every file.
describe() (
    cd "$1"
    find . -path ".${work#"${1%/}"}" -prune -o -printf '%p %y %m %l %T@\0' | LC_ALL=C sort -z
    find . -path ".${work#"${1%/}"}" -prune -o -type f -print0 | LC_ALL=C sort -z | xargs -0r sha256sum
)
cmp <(describe "$folder") <(describe "$work/restored")
echo "Every file came back exactly."
