"""The processor that the kernels are compiled for."""

from functools import cache

import llvmlite.binding
import numba


@cache
def vector_bits() -> int:
    """The width of its integer vectors."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = llvmlite.binding.get_host_cpu_features().flatten()
    flags = features.split(",")
    return 512 if "+avx512bw" in flags else 256 if "+avx2" in flags else 128
