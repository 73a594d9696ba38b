#!/bin/sh
# Prints a Python on which the binary wheel of DOLFINx can run, or says what is missing.
# PYTHON names the one to try.
set -eu

fail() {
    printf '\n%s\n' "$@" >&2
    exit 1
}

is_suitable() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

find_python() {
    if [ -n "${PYTHON:-}" ]; then
        is_suitable "$PYTHON" && echo "$PYTHON"
        return
    fi
    for candidate in python3.12 python3.13 python3 python3.14 python \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.*/bin/python \
        "${HOME:-}"/.local/share/uv/python/*/bin/python3; do
        if is_suitable "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

[ "$(uname -sm)" = "Linux x86_64" ] || fail \
    "The binary wheel of DOLFINx is for Linux on x86-64. On $(uname -sm), install micromamba," \
    "mamba or conda, and run make again."

python=$(find_python) || fail \
    "pdeland needs Python 3.12 or newer, and ${PYTHON:+PYTHON=$PYTHON is not one, so }none was found." \
    "Install micromamba, mamba or conda, which bring their own. Or get one with" \
    "    sudo apt-get install python3-venv python3-dev    (Ubuntu 24.04, Debian 13 or newer)" \
    "    pyenv install 3.12    or    uv python install 3.12    (anywhere)" \
    "and run make again, or name it: make demo PYTHON=/path/to/python3.12"

compiler=${CC:-$("$python" -c 'import sysconfig; print(sysconfig.get_config_var("CC") or "cc")')}
command -v "${compiler%% *}" >/dev/null 2>&1 || fail \
    "DOLFINx compiles forms with a C compiler, and '${compiler%% *}' was not found. Get one with" \
    "    sudo apt-get install gcc libc6-dev    (Debian, Ubuntu)" \
    "    sudo dnf install gcc                  (Fedora, RHEL)"

[ -f "$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ] || fail \
    "DOLFINx compiles forms against Python's headers, and $python has none. Get them with" \
    "    sudo apt-get install python3-dev    (Debian, Ubuntu)" \
    "    sudo dnf install python3-devel      (Fedora, RHEL)"

"$python" -c 'import sys; print(sys.executable)'
