#!/usr/bin/env bash
# Builds a Debian package, and prints its path. Needs dpkg-dev.
#   scripts/deb.sh [OUTPUT_FOLDER]      default: target
#   P2PBACKUP  the binary (default: build the release one)
#   ARCH=arm64 make the package for arm64 on another processor, with a cross compiler and qemu
set -euo pipefail
umask 022
root=$(cd "$(dirname "$0")/.." && pwd)
out=${1:-$root/target}
architecture=${ARCH:-$(dpkg --print-architecture)}
runner=() strip=strip
if [[ $architecture != "$(dpkg --print-architecture)" ]]; then
    [[ $architecture == arm64 ]] || { echo "ARCH can only be arm64" >&2; exit 2; }
    # shellcheck source=scripts/lib/tools.sh
    source "$root/scripts/lib/tools.sh"
    # shellcheck source=scripts/lib/cross.sh
    source "$root/scripts/lib/cross.sh"
    prepare_arm64 >&2
    runner=(qemu-aarch64) strip=aarch64-linux-gnu-strip
    [[ -n ${P2PBACKUP:-} ]] || cross "$arm64" build --release >&2
    P2PBACKUP=${P2PBACKUP:-$ports/$arm64/release/p2pbackup}
elif [[ -z ${P2PBACKUP:-} ]]; then
    cargo build --release --locked --manifest-path "$root/Cargo.toml" >&2
    P2PBACKUP=${CARGO_TARGET_DIR:-$root/target}/release/p2pbackup
fi
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
tree=$work/tree share=$work/tree/usr/share binary=$work/tree/usr/bin/p2pbackup

run() { "${runner[@]}" "$binary" "$@"; }

# dpkg-shlibdeps knows only the libraries of this processor, so for another, the binary itself is
# asked which version of the C library it needs.
dependencies() {
    if [[ ${#runner[@]} -eq 0 ]]; then
        touch "$work/debian/control"
        (cd "$work" && dpkg-shlibdeps -O "$binary" 2>/dev/null)
        return
    fi
    local libc
    libc=$(readelf --version-info "$binary" | grep -oP 'GLIBC_\K[0-9.]+' | sort -V | tail -n 1)
    echo "libc6 (>= $libc), libgcc-s1"
}

install -D --strip --strip-program "$strip" "$P2PBACKUP" "$binary"
mkdir -p "$out" "$tree/DEBIAN" "$work/debian" "$share"/{doc/p2pbackup/config,bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d}
run manual "$share/man/man1"
gzip -9n "$share"/man/man1/*
run completions bash >"$share/bash-completion/completions/p2pbackup"
run completions zsh >"$share/zsh/vendor-completions/_p2pbackup"
run completions fish >"$share/fish/vendor_completions.d/p2pbackup.fish"
install -D -m 644 -t "$share/applications" "$root/packaging/p2pbackup.desktop"
install -D -m 644 -t "$share/icons/hicolor/scalable/apps" "$root/packaging/p2pbackup.svg"
cp -r "$root"/{README,SECURITY,CONTRIBUTING}.md "$root/docs" "$share/doc/p2pbackup/"
cp "$root/config/config.example.toml" "$share/doc/p2pbackup/config/"
{
    echo "Licensed under MIT or Apache-2.0 (/usr/share/common-licenses/Apache-2.0), at your option."
    echo
    cat "$root/LICENSE-MIT"
} >"$share/doc/p2pbackup/copyright"

depends=$(dependencies)
version=$(run --version)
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
