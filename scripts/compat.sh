#!/bin/sh
# Runs the tests on the stacks that are named, or on all, each in its own environment under build/.
set -u
cd "$(dirname "$0")/.." || exit 1

on() {
    folder=build/compat/$1
    make setup VENV="$folder" PDELAND_STACK="$2" PDELAND_CONDA_SPECS="$3" || return
    shift 3
    "$folder/bin/pytest" "$@"
}

run() {
    stack=$1
    set -- -n 2 --dist worksteal
    case $stack in
    wheel) on wheel wheel "" "$@" ;;
    openmpi) on openmpi conda "mpi=*=openmpi" "$@" ;;
    dolfinx-0.10) on dolfinx-0.10 conda "fenics-dolfinx=0.10" "$@" ;;
    blis) on blis conda "libblas=*=*blis" "$@" ;;
    two-hosts)
        [ "$(id -u)" = 0 ] && command -v ip >/dev/null || {
            echo "The two test hosts are network namespaces, which need root and iproute2." >&2
            return 1
        }
        on two-hosts conda "" -m two_hosts
        ;;
    *)
        echo "There is no stack '$stack'. STACKS may have any of: $all" >&2
        return 1
        ;;
    esac
}

all="wheel openmpi dolfinx-0.10 blis two-hosts"
status=0
summary=
for name in ${*:-$all}; do
    echo "== $name"
    if run "$name"; then outcome=passed; else outcome=FAILED status=1; fi
    summary="$summary$name: $outcome
"
done
printf '\n%s' "$summary"
exit $status
