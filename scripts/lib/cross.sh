# shellcheck shell=bash disable=SC2034
# Builds for other systems, and runs what was built. Sourced after tools.sh.

windows=x86_64-pc-windows-gnu
arm64=aarch64-unknown-linux-gnu
ports=${repository:?}/target/ports

# usage: cross TARGET CARGO_COMMAND ARG...
# Where rustup cannot fetch a target, Debian's Rust builds the standard library from its source.
cross() (
    local target=$1 command=$2 cargo=cargo build_std=()
    shift 2
    if ! RUSTUP_MAX_RETRIES=0 rustup target add "$target" >/dev/null 2>&1; then
        dpkg -s rustc-web cargo-web rust-web-src >/dev/null 2>&1 ||
            apt_install --no-install-recommends rustc-web cargo-web rust-web-src >&2
        export RUSTC_BOOTSTRAP=1 RUSTC=/usr/bin/rustc
        cargo=/usr/bin/cargo build_std=(-Zbuild-std)
    fi
    export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
    export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER=qemu-aarch64
    export CARGO_TARGET_X86_64_PC_WINDOWS_GNU_RUNNER=wine
    cd "$repository" || exit
    "$cargo" "$command" "${build_std[@]}" --locked --target "$target" --target-dir "$ports" "$@"
)

# Fetches the standard library for a target, as built for our own compiler, and prints any flag that
# is needed to find it. conda-forge has some of those that rustup has.
fetch_standard_library() {
    local version place
    version=$(rustc --version | cut -d ' ' -f 2)
    place=$ports/std-$1-$version
    if RUSTUP_MAX_RETRIES=0 rustup target add "$1" >/dev/null 2>&1; then return; fi
    [[ -d $place/lib/rustlib/$1 ]] ||
        micromamba create --quiet --yes --no-deps --prefix "$place" --channel conda-forge \
            "rust-std-$1=$version" >/dev/null 2>&1 || return
    echo "--sysroot=$place"
}

# usage: type_check TARGET CARGO_ARG...
# With our own compiler, it lints too, and reuses the macros that are built already.
type_check() (
    local target=$1 name=${1//-/_} stand_in=$repository/scripts/lib/no-compiler.sh flags
    shift
    export "CC_$name=$stand_in" "AR_$name=$stand_in"
    if flags=$(fetch_standard_library "$target"); then
        export "CARGO_TARGET_${name^^}_RUSTFLAGS=$flags"
        cd "$repository" && cargo clippy --locked --target "$target" "$@" -- -D warnings
    else
        cross "$target" check "$@"
    fi
)

prepare_arm64() {
    install_commands aarch64-linux-gnu-gcc:gcc-aarch64-linux-gnu qemu-aarch64:qemu-user
    export QEMU_LD_PREFIX=/usr/aarch64-linux-gnu
    [[ -e $QEMU_LD_PREFIX/lib/libc.so ]] || apt_install libc6-dev-arm64-cross
}

# Sets up a Windows of its own for Wine, which fetches nothing.
prepare_windows() {
    install_commands x86_64-w64-mingw32-gcc:gcc-mingw-w64-x86-64-win32 nasm:nasm
    command -v wine >/dev/null || apt_install --no-install-recommends wine wine64
    export WINEPREFIX=$ports/wine WINEDEBUG=-all WINEDLLOVERRIDES='mscoree,mshtml,winemenubuilder.exe='
    export LC_ALL=C.UTF-8
    unset DISPLAY WAYLAND_DISPLAY
    local random=$WINEPREFIX/drive_c/windows/system32/bcryptprimitives.dll
    mkdir -p "$WINEPREFIX"
    [[ -d $WINEPREFIX/drive_c ]] || wineboot --init >/dev/null 2>&1
    # Rust takes its random numbers from a function that Wine 8 lacks.
    [[ -e $random ]] || x86_64-w64-mingw32-gcc -shared -o "$random" -x c - -ladvapi32 <<'C'
#include <windows.h>
BOOLEAN NTAPI SystemFunction036(PVOID buffer, ULONG length);
__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE data, SIZE_T length) {
    return SystemFunction036(data, (ULONG)length);
}
C
}
