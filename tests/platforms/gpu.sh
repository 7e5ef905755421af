#!/usr/bin/env bash
# Check and time the CUDA back end on a real GPU:
#
#   tests/platforms/gpu.sh tests|bench|sanitize [FOLDER [ARGUMENT...]]
#
# It runs from the checkout with the active Python, which must have NumPy, Numba, SciPy and CuPy.
# It installs and downloads nothing. Other packages come from `make wheelhouse`, if that has been
# run. The report is FOLDER/PART.md, and is written as the work goes on. The arguments go to pytest,
# to the benchmark or to compute-sanitizer.
set -uo pipefail

part=${1:-}
if [[ ! $part =~ ^(tests|bench|sanitize)$ ]]; then
  echo "usage: $0 tests|bench|sanitize [FOLDER [ARGUMENT...]]" >&2
  exit 2
fi
root=$(cd "$(dirname "$0")/../.." && pwd)
folder=${2:-$root/build/gpu}
mkdir -p "$folder" && folder=$(cd "$folder" && pwd) || exit 2
arguments=("${@:3}")
report=$folder/$part.md
python=${PYTHON:-python3}
scratch=$(mktemp -d) || exit 2
trap 'rm -rf "$scratch"' EXIT
cd "$root" || exit 2

fenced() {
  echo '```text'
  "$@"
  local status=$?
  echo '```'
  return $status
}

# A wheel is an archive of the files that an install would write.
unpack_wheels() {
  local version wheel
  version=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])') || return
  for wheel in build/wheelhouse/"$version"/*.whl; do
    [[ ! -f $wheel ]] || "$python" -m zipfile -e "$wheel" "$scratch/site" || return
  done
}

run_tests() {
  # Plugins that the machine happens to have are left out.
  local options=(-p no:cacheprovider -p support.live_failures)
  if "$python" -c 'import xdist' 2>/dev/null; then
    options+=(-p xdist -n auto --maxprocesses 16 --dist worksteal)
  fi
  PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 fenced "$python" -m pytest -q --tb=short --durations 5 \
    "${options[@]}" --require-gpu -m "cuda and not stand_in" \
    tests/kernels tests/service/test_gpu.py "${arguments[@]}"
}

run_bench() {
  "$python" -m benchmarks.gpu "${arguments[@]}"
}

run_sanitize() {
  local sanitizer tool status=0 tools=(memcheck racecheck initcheck synccheck)
  local work=("$python" tests/platforms/gpu_sanitize.py)
  if ! sanitizer=$(PATH=$PATH:${CUDA_HOME:-/usr/local/cuda}/bin command -v compute-sanitizer); then
    echo "compute-sanitizer is neither on PATH nor in CUDA_HOME. It comes with CUDA's toolkit."
    return 1
  fi
  # This also fills CuPy's cache, since compiling under a tool is slow.
  printf '### With no tool\n\n'
  fenced "${work[@]}" || return
  local -A process_of
  for tool in "${tools[@]}"; do
    "$sanitizer" --tool "$tool" --error-exitcode 1 --print-limit 50 --launch-timeout 120 \
      "${arguments[@]}" "${work[@]}" >"$folder/$tool.log" 2>&1 &
    process_of[$tool]=$!
  done
  printf '\nThe tools run side by side. Each writes all its output to a log beside this report.\n'
  for tool in "${tools[@]}"; do
    # A tool can return 0 although the work has not run to its last line.
    if wait "${process_of[$tool]}" && grep -q "gave the CPU's results" "$folder/$tool.log"; then
      printf '\n### %s: clean\n\n' "$tool"
    else
      printf '\n### %s: failed\n\n' "$tool"
      status=1
    fi
    fenced tail -n 60 "$folder/$tool.log"
  done
  return $status
}

run_part() {
  export PYTHONPATH=$root/kernels:$root/service:$root/client:$root/tests:$scratch/site${PYTHONPATH:+:$PYTHONPATH}
  # JAX would otherwise take most of the GPU's memory for itself.
  export PYTHONUNBUFFERED=1 XLA_PYTHON_CLIENT_PREALLOCATE=false
  printf '## Machine\n\n'
  unpack_wheels && "$python" tests/platforms/gpu_machine.py || return
  printf '\n## Results\n\n'
  "run_$part"
}

# A process and all that it has started.
end_processes() {
  local child children
  children=$(grep -ls "^PPid:[[:space:]]*$1\$" /proc/[0-9]*/status | cut -d / -f 3)
  kill "$1" 2>/dev/null
  for child in $children; do end_processes "$child"; done
}

conclude() {
  sed -i "3c **$1** after $SECONDS s." "$report"
  printf '\n%s. The report is %s\n' "$1" "$report" >&2
}

# The third line stays as it is if this script is killed outright.
printf '# tailbite on a GPU: %s\n\n**Cut short**, or still running.\n\n' "$part" >"$report" || exit 2
# In the background, because bash acts on a signal only between commands.
(run_part 2>&1 | tee -a "$report") &
job=$!
trap 'end_processes $job; conclude "Cut short"; exit 130' INT TERM HUP
if wait $job; then
  conclude Passed
else
  conclude Failed
  exit 1
fi
