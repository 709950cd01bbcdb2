#!/usr/bin/env bash
# Builds a Debian package, and prints its path. Needs dpkg-dev.
#   scripts/deb.sh [OUTPUT_FOLDER]      default: target
#   P2PBACKUP  the binary (default: build the release one)
set -euo pipefail
umask 022
root=$(cd "$(dirname "$0")/.." && pwd)
out=${1:-$root/target}
if [[ -z ${P2PBACKUP:-} ]]; then
    cargo build --release --locked --manifest-path "$root/Cargo.toml" >&2
    P2PBACKUP=${CARGO_TARGET_DIR:-$root/target}/release/p2pbackup
fi
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
tree=$work/tree share=$work/tree/usr/share binary=$work/tree/usr/bin/p2pbackup

install -D --strip "$P2PBACKUP" "$binary"
mkdir -p "$out" "$tree/DEBIAN" "$work/debian" "$share"/{doc/p2pbackup/config,bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d}
"$binary" manual "$share/man/man1"
gzip -9n "$share"/man/man1/*
"$binary" completions bash >"$share/bash-completion/completions/p2pbackup"
"$binary" completions zsh >"$share/zsh/vendor-completions/_p2pbackup"
"$binary" completions fish >"$share/fish/vendor_completions.d/p2pbackup.fish"
install -D -m 644 -t "$share/applications" "$root/packaging/p2pbackup.desktop"
install -D -m 644 -t "$share/icons/hicolor/scalable/apps" "$root/packaging/p2pbackup.svg"
cp -r "$root"/{README,SECURITY,CONTRIBUTING}.md "$root/docs" "$share/doc/p2pbackup/"
cp "$root/config/config.example.toml" "$share/doc/p2pbackup/config/"
{
    echo "Licensed under MIT or Apache-2.0 (/usr/share/common-licenses/Apache-2.0), at your option."
    echo
    cat "$root/LICENSE-MIT"
} >"$share/doc/p2pbackup/copyright"

touch "$work/debian/control"
depends=$(cd "$work" && dpkg-shlibdeps -O "$binary" 2>/dev/null)
version=$("$binary" --version) architecture=$(dpkg --print-architecture)
cat >"$tree/DEBIAN/control" <<CONTROL
Package: p2pbackup
Version: ${version##* }
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-The p2pbackup authors} <${DEBEMAIL:-p2pbackup@example.invalid}>
Installed-Size: $(du -sk "$tree/usr" | cut -f1)
Depends: ${depends#shlibs:Depends=}
Recommends: fuse3, xdg-utils
Section: utils
Priority: optional
Description: backs a home computer up to friends' computers
 It encrypts a folder, spreads it over friends with Reed-Solomon coding, and
 brings it back from 24 words. Start it from your list of applications.
CONTROL
package=$out/p2pbackup_${version##* }_$architecture.deb
dpkg-deb --root-owner-group -Zgzip --build "$tree" "$package" >&2
echo "$package"
