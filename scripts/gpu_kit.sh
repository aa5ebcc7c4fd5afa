#!/usr/bin/env bash
# `make gpu-kit`: pack this checkout and its checks for a GPU machine with no network. docs/backends.md has the rest.
#
# KIT is the folder to fill, and KIT_PYTHON that machine's version of Python. GEANT4 is a folder with Geant4's scan,
# which is packed if it is there.
set -euo pipefail
kit=$(realpath -m "$KIT")
lacking=(nibabel orjson xraylib)

if [ -e "$kit" ] && [ -n "$(ls -A "$kit")" ] && [ ! -e "$kit/REVISION" ]; then
  echo "gpu-kit: $KIT holds other files; name a new folder with KIT=" >&2
  exit 1
fi
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
rm -rf "$kit"
mkdir "$scratch/checkout"
# A build writes into its source tree, so it gets a copy.
git ls-files -z --cached --others --exclude-standard | tar --null --ignore-failed-read -cT - | tar -C "$scratch/checkout" -x
mkdir -p "$kit"
git --no-optional-locks describe --always --dirty >"$kit/REVISION"

"$PYTHON" -m pip wheel --quiet --no-deps -w "$kit/wheels" "$scratch/checkout"
if ! "$PYTHON" -m zipfile -l "$kit"/wheels/trio_gpu-*.whl | grep libtrio_portable >/dev/null; then
  echo "gpu-kit: the CPU kernels were not built; install g++" >&2
  exit 1
fi
"$PYTHON" -m pip download --quiet --no-deps --only-binary=:all: --python-version "$KIT_PYTHON" -d "$kit/wheels" \
  --platform=manylinux{2014,_2_24,_2_27,_2_28}_x86_64 --constraint docker/requirements.txt "${lacking[@]}"

checks=(checkout/pyproject.toml checkout/scripts checkout/tests)
if [ -f "$GEANT4/scan.py" ]; then  # where the tests look for it
  mkdir -p "$scratch/shared/geant4"
  cp "$GEANT4"/{scan.py,mu.nii.gz,*.parquet} "$scratch/shared/geant4"
  checks+=(shared)
fi
tar -C "$scratch" --exclude='format-*' -czf "$kit/checks.tar.gz" "${checks[@]}"
cp scripts/gpu_kit_run.sh "$kit/run.sh"
echo "packed $(du -sh --apparent-size "$kit" | cut -f1); on the GPU machine, run: bash $KIT/run.sh"
