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
    for answer in ("text/csv", "application/vnd.apache.arrow.stream"):
        assert service.post(None, path="/v1/simulate?n=10", Accept=answer).status == 200
    assert service.get("/").status == service.get("/docs").status == 200
PYTHON
  "$1/bin/trio" image vertices.csv --voxel-mm 8 --iterations 2 -o image.nii.gz
}

echo "== a wheel, built from the source distribution, with no extras and the lowest versions that it allows"
"$python" -m build --outdir dist "$checkout" >build.log 2>&1 || { cat build.log; exit 1; }
"$python" "$checkout/scripts/lowest_versions.py" >lowest.txt
"$python" -m venv wheel
wheel/bin/pip install --quiet --constraint lowest.txt dist/*.whl
check wheel native
wheel/bin/trio doctor --full
wheel/bin/trio simulate-scan --cylinder 40,60 --water-cylinder 40,60 --three-photon-fraction 0.2 --activity-mbq 2 \
  --seconds 0.03 --scanner quadra-10pct-fwhm --save-mu-map mu.nii.gz -o singles.arrow
wheel/bin/trio ratio singles.arrow --mu-map mu.nii.gz --fov-mm auto -o fraction.nii.gz
if wheel/bin/trio simulate -n 1 -o events.root 2>refusal.txt; then exit 1; fi
grep "'root' extra" refusal.txt

echo "== a git URL with no compiler, and the newest versions: the core tests, with neither CuPy nor the native module"
"$python" -m venv plain
CC=false CXX=false plain/bin/pip install --quiet --no-cache-dir "git+file://$checkout" pytest
check plain numpy
plain/bin/trio reconstruct "$checkout/tests/data/events.csv" -o vertices.csv 2>&1 | grep "not compiled at install"
cp -r "$checkout/tests" .
PYTHONPATH="$checkout/scripts:tests" plain/bin/python -m pytest -q tests/fit/test_accuracy.py tests/fit/test_bad_events.py

echo "== the GPU kit, installed with no index, and with the test double for a card"
make -C "$checkout" gpu-kit PYTHON="$python" KIT="$scratch/kit" GEANT4= \
  KIT_PYTHON="$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')"
plain/bin/pip uninstall --quiet --yes trio-gpu nibabel orjson xraylib fastapi
PATH="$scratch/plain/bin:$PATH" PYTHONPATH="$checkout/tests/cuda_double" OUT=logs bash kit/run.sh tests
