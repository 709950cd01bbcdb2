#!/usr/bin/env bash
# Makes the archive of a small cluster that tests/daemons/frozen.rs opens. Run it once for each new
# format version; an archive that has been released is never made again.
#   P2PBACKUP=target/release/p2pbackup scripts/fixture.sh tests/fixtures/v2.tar.gz
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
archive=${1:?name the archive to make}
[[ ! -e $archive ]] || { echo "$archive is there already" >&2; exit 1; }
work=$(mktemp -d)
export CLUSTER=$work GROUP=1 SETTINGS=$'[backup]\ninterval = "manual"\n[redundancy]\nk = 2'
cluster() { "$root/scripts/cluster.sh" "$@"; }
trap 'cluster stop; rm -rf "$work"' EXIT

cluster start 5 >/dev/null
until [[ $(cluster run 0 friend list --json | jq 'map(select(.online)) | length') -eq 4 ]]; do sleep 0.1; done
data=$work/data
mkdir -p "$data/letters/empty"
head -c 20000 /dev/urandom >"$data/random"
awk 'BEGIN { for (i = 0; i < 400000; i++) print "line", i % 97, int(i / 3000) }' >"$data/several chunks"
echo first >"$data/letters/"$'caf\xe9'
truncate -s 3M "$data/sparse"
ln "$data/random" "$data/letters/hard link"
ln -s letters "$data/symlink"
chmod 750 "$data/letters"
cluster run 0 folder add "$data" --exclude '*.tmp' --weight 2 >/dev/null
cluster run 0 backup >/dev/null
cp -a "$data" "$work/older"
echo second >"$data/letters/"$'caf\xe9'
cluster run 0 backup >/dev/null
cluster run 0 friend guardian node1 >/dev/null
cluster run 0 friend place node2 mill >/dev/null
cluster run 0 drill >/dev/null
cluster run 0 phrase >"$work/phrase"
cluster stop
rm -rf "$work"/node?.* "$work"/node?/{run,state/ballast} "$work/size"
tar --create --gzip --format=pax --sparse --numeric-owner --file "$archive" --directory "$work" .
