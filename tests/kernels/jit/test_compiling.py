"""The host kernels' disk cache, and their build for a CPU with no wide vectors."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tailbite

HERE = Path(__file__).parents[1]
# Prints how many kernels were compiled, not loaded, for a run of varied decodes.
COUNT_COMPILES = """
import numpy as np, tailbite
from tailbite._jit.compiling import KERNELS
for code, length, dtype in ("wimax", 96, "i1"), ("23,35,27", 333, "f4"), ("4335,5723", 40, "i2"):
    llrs = np.random.default_rng(0).integers(-99, 99, (40, length)).astype(dtype)
    tailbite.decode(llrs, code, backend="cpu", crc=7, list_size=2, margin=True)
print(sum(sum(kernel.load().stats.cache_misses.values()) for kernel in KERNELS))
"""
# The same for the one small kernel that the encoder needs.
ENCODE = """
import tailbite
from tailbite._coding.encoder import _encode_rows
print(*tailbite.encode([0, 1], "3,1"), sum(_encode_rows.load().stats.cache_misses.values()))
"""


def python(script, **variables):
    environment = {k: v for k, v in (os.environ | variables).items() if v is not None}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr


@pytest.fixture
def copy(tmp_path):
    """Variables under which Python imports a fresh copy of the library."""
    source = Path(tailbite.__file__).parent
    shutil.copytree(source, tmp_path / "tailbite", ignore=shutil.ignore_patterns("__pycache__"))
    return {
        "PYTHONPATH": str(tmp_path),
        "NUMBA_CACHE_DIR": None,
        "XDG_CACHE_HOME": str(tmp_path / "user"),
    }


def test_a_new_process_and_new_codes_compile_nothing():
    tailbite.Decoder("wimax", backend="cpu")
    assert python(COUNT_COMPILES)[0] == "0"


def test_a_read_only_install_works_and_caches_elsewhere(copy, tmp_path):
    # A file in its place blocks the folder even for root, whom permissions would not.
    (tmp_path / "tailbite" / "__pycache__").touch()
    assert [python(ENCODE, **copy)[0] for _ in range(2)] == ["1 1 1 0 1", "1 1 1 0 0"]
    shutil.rmtree(tmp_path / "user")
    (tmp_path / "user").touch()
    out, err = python(ENCODE, **copy)
    assert out == "1 1 1 0 1"
    assert "NUMBA_CACHE_DIR" in err


def test_a_damaged_or_outdated_cache_is_rebuilt(copy, tmp_path):
    python(ENCODE, **copy)
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(file.read_bytes()[:50])
    assert [python(ENCODE, **copy)[0][-1] for _ in range(2)] == ["1", "0"]
    with (tmp_path / "tailbite" / "_jit" / "vectors.py").open("a") as helper:
        helper.write("# changed\n")
    assert python(ENCODE, **copy)[0][-1] == "1"


def test_exact_on_a_generic_cpu(tmp_path):
    tests = [str(HERE / name) for name in ("engine/test_exactness.py", "coding", "prepare", "rivals")]
    script = f"""
import pytest, sys
from tailbite._jit.compiling import vector_bits
assert vector_bits() == 128
sys.exit(pytest.main(["-qx", "-pno:cacheprovider", "-m", "not cuda", *{tests}]))
"""
    out, _ = python(script, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))
    assert " passed" in out
