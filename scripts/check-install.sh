#!/bin/sh
# Installs pdeland into clean environments outside the checkout, from a wheel and from a git URL,
# and solves an example in each. They get the binary wheel of DOLFINx.
set -eu
checkout=$(cd "$(dirname "$0")/.." && pwd)
python=$(sh "$checkout/scripts/find-python.sh")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

solve_example() {
    "$1/bin/pdeland" init reaction "$1/example"
    "$1/bin/pdeland" solve "$1/example/problem.toml" --out "$1/out"
    test -s "$1/out/report.html"
}

git clone --quiet "$checkout" "$scratch/clone"
"$python" -m pip wheel --quiet --no-deps --wheel-dir "$scratch/dist" "$scratch/clone"
for name in wheel git; do "$python" -m venv "$scratch/$name"; done
cd "$scratch"
wheel=$(echo dist/pdeland-*.whl)

echo "== The wheel without its extra says what to install"
wheel/bin/pip install --quiet --no-compile "$wheel"
test -f wheel/lib/python3*/site-packages/pdeland/py.typed
if wheel/bin/pdeland init reaction bare 2>message; then exit 1; fi
grep "needs DOLFINx" message

echo "== The wheel"
wheel/bin/pip install --quiet --no-compile "$wheel[binary]"
solve_example wheel

echo "== The git URL"
# The pip that comes with Python 3.12 refuses a URL without a host.
git/bin/pip install --quiet --no-compile "pdeland[binary] @ git+file://localhost$scratch/clone"
solve_example git
