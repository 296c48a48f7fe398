# Set-up shared by scripts/demo and scripts/test. Each step does nothing if it is already done.
# shellcheck shell=sh

LAB_PACKAGES="mininet openvswitch-switch nftables iptables ethtool iproute2 iputils-ping procps"
VENV="${SFC_VENV:-$PWD/.venv}"

give_up() {
    echo "$0: $1" >&2
    echo "Without a lab, 'pip install .' and 'sfc plan SCENARIO' place chains on any system." >&2
    exit 1
}

require_linux_and_root() {
    [ "$(uname -s)" = Linux ] || give_up "Mininet needs Linux."
    [ "$(id -u)" = 0 ] || { command -v sudo >/dev/null && sudo true; } ||
        give_up "Mininet needs root, and sudo did not grant it."
}

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo env "PATH=$PATH" "CI=${CI:-}" "$@"; fi
}

install_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "$0: no apt-get here, so install the likes of these yourself: $*" >&2
        return
    fi
    installed=$(dpkg-query -W -f '${db:Status-Status} ${Package} ${Provides}\n' |
        sed -n 's/^installed //p' | tr -s ', ' '\n')
    wanted=
    for package; do
        echo "$installed" | grep -qxF "$package" || wanted="$wanted $package"
    done
    [ -n "$wanted" ] || return 0
    echo "Installing$wanted" >&2
    # shellcheck disable=SC2086  # One word for each package.
    as_root sh scripts/install-packages $wanted >&2
}

find_python() {
    for python in ${PYTHON:-python3 python3.13 python3.12 python3.11}; do
        if "$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            return 0
        fi
    done
    return 1
}

require_python() {
    find_python && return 0
    [ -z "${PYTHON:-}" ] || give_up "PYTHON=$PYTHON is not Python 3.11 or later with its venv module."
    install_packages python3 python3-venv
    find_python || install_packages python3.11 python3.11-venv || true
    find_python || give_up "Python 3.11 or later is needed. Set PYTHON to its path."
}

# Prints a pip constraint that pins each lower bound in setup.cfg.
lowest_versions() {
    sed -n '/^test =/q; s/^ \{1,\}\([A-Za-z0-9_.-]\{1,\}\)>=\([0-9.]\{1,\}\).*/\1==\2/p' setup.cfg
}

# Makes $VENV, and installs the project there with the given extras, such as "[ryu]".
# With "lowest" as the second argument, each dependency is at its lower bound.
install_project() {
    stamp="$VENV/installed$1${2:-}"
    fingerprint=$(cat setup.cfg pyproject.toml ryu-build-constraints.txt | cksum)
    [ "$(cat "$stamp" 2>/dev/null)" != "$fingerprint $PWD" ] || return 0
    if ! "$VENV/bin/python" -m pip --version >/dev/null 2>&1; then
        require_python
        "$python" -m venv "$VENV"
    fi
    echo "Installing sfc-orchestrator$1 in $VENV" >&2
    if [ "${2:-}" = lowest ]; then lowest_versions; fi >"$VENV/constraints.txt"
    "$VENV/bin/python" -m pip install --quiet 'pip>=25.3' >&2
    "$VENV/bin/python" -m pip install --quiet --build-constraint ryu-build-constraints.txt \
        --constraint "$VENV/constraints.txt" --editable ".$1" >&2
    # Of an earlier `pip install .`, pip leaves the compiled solvers, whose folder hides the source.
    for left in "$VENV"/lib/python*/site-packages/orchestrator; do
        [ -e "$left/__init__.py" ] || rm -rf "$left"
    done
    echo "$fingerprint $PWD" >"$stamp"
}
