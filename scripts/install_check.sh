#!/usr/bin/env bash
# `make install-check`: install outside the checkout as a user would, and run there.
# The git install takes the last commit, not the working tree.
set -euo pipefail
checkout=$PWD
python=$(cd "$(dirname "$PYTHON")" && pwd)/python
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

check() {  # environment, expected backend
  "$1/bin/trio" doctor | tee doctor.txt
  grep -q "^auto uses $2" doctor.txt
  "$1/bin/trio" reconstruct "$checkout/tests/data/events.csv" -o vertices.csv | grep "3,000 ok"
  PYTHONPATH="$checkout/scripts" "$1/bin/python" - <<'PYTHON'
from serving import serve
from trio_gpu import Client, simulate
from trio_gpu.backends.cuda_source import source

assert "__global__" in source()
with serve() as service:
    assert Client(service.url).reconstruct(*simulate(100).arrays).counts() == {"ok": 100}
    assert service.get("/").status == service.get("/docs").status == 200
PYTHON
  if "$1/bin/trio" image vertices.csv -o image.nii.gz 2>refusal.txt; then exit 1; fi
  grep "'image' extra" refusal.txt
}

echo "== a wheel, built from the source distribution"
"$python" -m build --outdir dist "$checkout" >build.log 2>&1 || { cat build.log; exit 1; }
"$python" -m venv wheel
wheel/bin/pip install --quiet dist/*.whl
check wheel native

echo "== a git URL with no compiler: the core tests, with neither CuPy nor the native module"
"$python" -m venv plain
CC=false CXX=false plain/bin/pip install --quiet --no-cache-dir "git+file://$checkout" pytest
check plain numpy
cp -r "$checkout/tests" .
PYTHONPATH="$checkout/scripts:tests" plain/bin/python -m pytest -q tests/fit/test_accuracy.py tests/fit/test_bad_events.py
