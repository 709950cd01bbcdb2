# shellcheck shell=bash
# Installs the tools that the checks need, if they are missing. Sourced.

repository=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
venv=$repository/target/python
lab_tools=$repository/target/lab

as_root() {
    if [[ $EUID -eq 0 ]]; then "$@"; else sudo "$@"; fi
}

apt_install() {
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$@"
}

# Takes pairs of COMMAND:PACKAGE, and installs the Debian package of each command not on PATH.
install_commands() {
    local pair missing=()
    for pair in "$@"; do
        command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}")
    done
    [[ ${#missing[@]} -eq 0 ]] || apt_install "${missing[@]}"
}

# Installs scripts/requirements.txt into $venv. A copy of that file records what is installed, so
# pip runs only when the list has changed or an earlier run was interrupted.
install_python_tools() {
    local wanted=$repository/scripts/requirements.txt
    local installed=$venv/requirements.txt
    if cmp -s "$wanted" "$installed"; then return; fi
    python3 -c 'import ensurepip' 2>/dev/null || apt_install python3-venv
    python3 -m venv --clear "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check --requirement "$wanted"
    cp "$wanted" "$installed"
}

# Unpacks miniupnpd into $lab_tools, which starts no service, and installs js-libp2p there.
# Scenes that run side by side take turns at this.
install_lab_tools() {
    local source=$repository/scripts/lib/stock-node
    mkdir -p "$lab_tools"
    (
        flock 9
        install_commands ip:iproute2 nft:nftables jq:jq conntrack:conntrack dnsmasq:dnsmasq-base \
            node:nodejs npm:npm
        cd "$lab_tools" || exit
        if [[ ! -x usr/sbin/miniupnpd ]]; then
            as_root apt-get update -qq
            apt-get download -qq miniupnpd-nftables
            dpkg -x miniupnpd-nftables_*.deb .
        fi
        if ! cmp -s "$source/package-lock.json" installed.json; then
            cp "$source"/package*.json .
            npm ci --silent --ignore-scripts --no-audit --no-fund
            cp package-lock.json installed.json
        fi
        cmp -s "$source/node.mjs" node.mjs || cp "$source/node.mjs" .
    ) 9>"$lab_tools/lock"
}

# Installs the accessibility checker, and leaves the path of its script in $axe.
install_axe() {
    local version=4.14.1
    axe=$repository/target/axe-$version/node_modules/axe-core/axe.min.js
    if [[ -f $axe ]]; then return; fi
    install_commands npm:npm
    npm install --silent --ignore-scripts --no-audit --no-fund --no-save \
        --prefix "$repository/target/axe-$version" "axe-core@$version"
}
