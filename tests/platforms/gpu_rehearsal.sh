#!/usr/bin/env bash
# Run gpu.sh as on a cluster's node, but with no GPU: Python 3.12 with only NumPy, Numba, SciPy and
# CuPy for CUDA 13, the wheelhouse, empty caches and no network. The stand-in poses as one H100.
# The arguments are the parts to run; by default all. It needs x86-64 Linux, python3.12, g++ and ip.
set -euo pipefail
cd "$(dirname "$0")/../.."
work=$PWD/build/rehearsal
parts=("$@")
((${#parts[@]})) || parts=(tests bench sanitize)

"${PYTHON312:-python3.12}" -m venv --clear "$work/python"
"$work/python/bin/python" -m pip install --quiet --no-compile -r requirements/rehearsal.txt
site=$work/python/lib/python3.12/site-packages
printf '%s\nimport support.cuda_stand_in.posing as stand_in; stand_in.pose()\n' "$PWD/tests" \
  >"$site/stand_in.pth"

mkdir -p "$work/driver"
gcc -shared -fPIC -o "$work/driver/libcuda.so.1" tests/support/cuda_stand_in/driver.c
export LD_LIBRARY_PATH=$work/driver STAND_IN_ARCH=900
export PATH=$work/python/bin:$PWD/tests/support/cuda_stand_in:$PATH NUMBA_CACHE_DIR=$work/kernels
export REAL_SANITIZER=$site/nvidia/cu13/bin/compute-sanitizer
unset PYTHON PYTHONPATH
rm -rf "$NUMBA_CACHE_DIR" "$work/reports"

# A new network namespace has only a loopback interface, which has to be brought up.
# shellcheck disable=SC2016
offline=(unshare --map-root-user --net bash -c 'ip link set lo up && exec "$@"' offline)
status=0
for part in "${parts[@]}"; do
  arguments=()
  # The stand-in is thousands of times slower than a GPU, so the figures mean nothing.
  [[ $part != bench ]] || arguments=(--scale 2e-5)
  "${offline[@]}" tests/platforms/gpu.sh "$part" "$work/reports" "${arguments[@]}" || status=1
done
exit $status
