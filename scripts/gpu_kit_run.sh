#!/usr/bin/env bash
# The GPU kit's run.sh. It installs the kit into a scratch folder, and runs the steps that are named, or else all of
#   doctor tests sanitize bench
# It ends within nine minutes, with 1 if a step failed or ran out of time. The logs go to $OUT, or else to gpu-logs.
set -uo pipefail
kit=$(dirname "$(realpath "$0")")
OUT=$(realpath -m "${OUT:-gpu-logs}")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
most_seconds=530
failed=0

mkdir -p "$OUT" && tar -C "$work" -xzf "$kit/checks.tar.gz" && cd "$work/checkout" || exit
python3 -m pip install --quiet --no-index --no-deps --no-cache-dir --target "$work/site" "$kit"/wheels/*.whl || exit
export PYTHONPATH=$work/site${PYTHONPATH:+:$PYTHONPATH} PYTHONUNBUFFERED=1 OPENBLAS_NUM_THREADS=1
export CUPY_CACHE_DIR=$work/cache PATH=$PATH:/usr/local/cuda/bin
exec > >(tee "$OUT/summary.log") 2>&1

step() {  # its name, its most seconds, how many of its last lines to show, and its command
  local start=$SECONDS code=124
  local limit=$((most_seconds - SECONDS < $2 ? most_seconds - SECONDS : $2))
  echo "no time was left" >"$OUT/$1.log"
  if ((limit > 0)); then
    timeout -k 5 "$limit" "${@:4}" >"$OUT/$1.log" 2>&1
    code=$?
  fi
  echo "--- $1: exit $code after $((SECONDS - start)) s"
  tail -n "$3" "$OUT/$1.log" | cut -c1-200
  ((code == 0)) || failed=1
}

# Starting the backend runs each kernel on a small input. Without CuPy's pool, each array has bounds of its own.
self_test='import cupy; cupy.cuda.set_allocator(None); from trio_gpu import backends; backends.resolve("cuda")'
sanitize='for tool in memcheck racecheck synccheck; do
  compute-sanitizer --tool $tool --error-exitcode 1 python3 -c "$0" || exit
done'

cat "$kit/REVISION"
nvidia-smi --query-gpu=name,driver_version,memory.total --format=csv,noheader
for name in ${*:-doctor tests sanitize bench}; do
  case $name in
    doctor) step doctor 170 50 python3 -m trio_gpu doctor --full --backend cuda -o "$OUT" ;;
    tests) step tests 220 25 python3 -m pytest --real-gpu -q --tb=short -rfEP -p no:cacheprovider ;;
    sanitize) step sanitize 120 12 bash -c "$sanitize" "$self_test" ;;
    bench) step bench 60 10 python3 -m trio_gpu bench --sizes 1,100,1e4,4e6 ;;
    *) echo "there is no step $name" && failed=1 ;;
  esac
done
exit $failed
