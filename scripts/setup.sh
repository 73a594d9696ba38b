#!/bin/sh
# Makes the virtual environment $1, with pdeland and DOLFINx. docs/installation.md has the variables.
# It runs in the checkout's root.
set -eu
mkdir -p "${1:-.venv}"
venv=$(cd "${1:-.venv}" && pwd -P)
wanted=${PDELAND_STACK:-}
specs=${PDELAND_CONDA_SPECS:-}
replaced=

fail() {
    printf '\n%s\n' "$@" >&2
    exit 1
}

# Tells whether the Python $1 can run a form, and otherwise says why not.
can_solve() {
    PYTHONPATH=$PWD${PYTHONPATH:+:$PYTHONPATH} "$1" scripts/check_stack.py
}

start_afresh() {
    [ -z "$(ls -A "$venv")" ] || [ -e "$venv/.stack" ] || [ -e "$venv/pyvenv.cfg" ] ||
        fail "$venv holds other files than a virtual environment. Move them, or choose another VENV."
    # An empty .stack marks an attempt that failed.
    if [ -s "$venv/.stack" ] || { [ -e "$venv/pyvenv.cfg" ] && [ ! -e "$venv/.stack" ]; }; then
        rm -rf "$venv.old"
        mv "$venv" "$venv.old" || exit 1
        trap 'rm -rf "$venv"; mv "$venv.old" "$venv"; echo "$venv is as it was." >&2' EXIT
        trap 'exit 1' HUP INT TERM
        replaced=yes
    fi
    rm -rf "$venv"
    mkdir "$venv"
    : >"$venv/.stack"
}

make_venv() {
    "$1" -m venv "$venv" || {
        echo "$1 could not make a virtual environment. On Debian and Ubuntu, install python3-venv." >&2
        return 1
    }
}

# Makes the environment on top of the Python $1, with that Python's packages and MPI launcher.
borrow() {
    make_venv "$1" || return 1
    # --system-site-packages would miss those of a virtual environment, or of PYTHONPATH.
    "$1" -P -c 'import sys; print(*sys.path, sep="\n")' | "$venv/bin/python" -I -c '
import pathlib, site, sys
calls = [f"site.addsitedir({p!r})" for p in sys.stdin.read().splitlines() if p not in sys.path]
pathlib.Path(site.getsitepackages()[0], "stack.pth").write_text("; ".join(["import site", *calls]))
' || return 1
    for name in mpirun mpiexec; do
        if launcher=$(PATH=$(dirname "$1"):$PATH && command -v "$name"); then
            # A link would hide from the launcher where its helpers are.
            printf '#!/bin/sh\nexec "%s" "$@"\n' "$launcher" >"$venv/bin/$name"
            chmod +x "$venv/bin/$name"
        fi
    done
}

install() {
    "$venv/bin/python" -m pip install --quiet --editable ".[$1]" || return 1
    # Tests start hundreds of processes, which may be forbidden to keep their bytecode.
    "$venv/bin/python" -m compileall -q pdeland && can_solve "$venv/bin/python"
}

from_active() {
    for candidate in ${PYTHON:+"$PYTHON"} python3 python; do
        python=$("$candidate" -P -c '
import importlib.util, os, sys
if importlib.util.find_spec("dolfinx") and os.path.realpath(sys.prefix) != sys.argv[1]:
    print(sys.executable)' "$venv" 2>/dev/null) || python=
        [ -z "$python${PYTHON:-}" ] || break
    done
    [ -n "$python" ] || return 2
    echo "Trying the DOLFINx of $python"
    can_solve "$python" >/dev/null && start_afresh && borrow "$python" && install test,lint || return 1
}

# The packages of environment.yml, of which those in PDELAND_CONDA_SPECS replace their namesakes.
conda_packages() {
    { echo "$specs" | tr ' ' '\n'; sed -n '/^dependencies:/,$s/^  - \([^:]*\)$/\1/p' environment.yml; } |
        awk -F '[=<>!~]' 'NF && !seen[$1]++'
}

from_conda() {
    tried=
    for candidate in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
        { [ -n "$candidate" ] && tool=$(command -v "$candidate"); } || continue
        case $tried in *":$tool:"*) continue ;; esac
        tried="$tried:$tool:"
        case $venv in *[[:space:]]*)
            echo "conda's compiler cannot work in $venv. Use a folder whose path has no space." >&2
            return 1
            ;;
        esac
        echo "Installing conda-forge's DOLFINx, PETSc and MPI with $tool"
        start_afresh
        conda_packages | xargs "$tool" create --quiet --yes --prefix "$venv/conda" \
            --override-channels --channel conda-forge || continue
        borrow "$venv/conda/bin/python" && install test,lint && return
        return 1
    done
    [ -n "$tried" ] || return 2
    return 1
}

from_wheel() {
    python=$(sh scripts/find-python.sh) || return 1
    # The Python that was found may be that of the environment which is about to be replaced.
    python=$("$python" -c 'import os, sys; print(os.path.realpath(sys.executable))')
    case $python in "$venv"/*) fail "Deactivate $venv, or name another Python with PYTHON." ;; esac
    echo "Installing the binary wheel of DOLFINx, with PETSc and MPI, for $python"
    start_afresh && make_venv "$python" && install binary,test,lint || return 1
}

finish() {
    echo "$1 $specs" >"$venv/.stack"
    trap - EXIT
    [ -z "$replaced" ] || echo "The earlier environment is in $venv.old, which you may delete."
    echo "pdeland is installed in $venv, with $2."
    exit 0
}

describe() {
    case $1 in
    active) echo "the DOLFINx that was active" ;;
    conda) echo "conda-forge's DOLFINx" ;;
    wheel) echo "the binary wheel of DOLFINx" ;;
    *) return 1 ;;
    esac
}

[ -z "$wanted" ] || describe "$wanted" >/dev/null ||
    fail "PDELAND_STACK must be active, conda or wheel, but it is '$wanted'."
if [ -n "$specs" ]; then
    [ "${wanted:=conda}" = conda ] || fail "PDELAND_CONDA_SPECS needs PDELAND_STACK=conda. Unset one."
fi

# An environment that works keeps its DOLFINx, and the packages that were added to it.
{ read -r had had_specs <"$venv/.stack"; } 2>/dev/null || had='' had_specs=''
# One that has stopped working may only lack a module or a variable, so its owner decides.
if { [ -z "$wanted" ] || [ "$wanted $specs" = "$had $had_specs" ]; } &&
    { [ -n "$had" ] || can_solve "$venv/bin/python" >/dev/null 2>&1; }; then
    install test,lint ||
        fail "$venv does not work. Mend what is said above, or delete it and run make again."
    specs=$had_specs
    finish "$had" "$(describe "$had" || echo "the DOLFINx that it had")"
fi

routes="active conda wheel"
if [ -n "${PYTHON:-}" ]; then
    routes="active wheel"
    [ "$wanted" != conda ] || echo "conda brings its own Python, in place of PYTHON=$PYTHON."
fi
# A route returns 2 if this machine does not offer it, and 1 if it fails.
for route in ${wanted:-$routes}; do
    status=0
    "from_$route" || status=$?
    case $status:$wanted in
    0:*) finish "$route" "$(describe "$route")" ;;
    2:active) fail "PDELAND_STACK is active, but the active Python has no DOLFINx. Activate one that has." ;;
    2:conda) fail "PDELAND_STACK is conda, but none of micromamba, mamba and conda is installed." ;;
    2:*) ;;
    *) echo "Could not set up with $(describe "$route")." >&2 ;;
    esac
done
exit 1
