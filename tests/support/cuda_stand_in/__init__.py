"""Runs real CuPy without a GPU, on a mock CUDA runtime inside this process.

CuPy's arrays, pools, streams, argument packing and NVRTC are real. The CUDA calls beneath them
are answered here as by two sm_80 devices, and g++ rebuilds each kernel's unmodified source
against `intrinsics.h`. A deadlocked collective is a sticky error; fresh memory, and a shuffle
from an absent lane, read as 0xCD bytes. With libasan preloaded, kernels are instrumented and
CuPy's pool is off, so any overrun aborts with its source line.

A stream's work runs only when something waits for it, so a missing wait shows as unwritten
memory. Streams are ordered by events alone: the legacy stream does not wait for the others.

It cannot time anything. CuPy's own kernels (`a + b`, `astype`, `.copy()`) do not run. The CPU
build neither fuses multiply-adds nor flushes denormals. `extern __shared__` must be in the main
source, and the only inline PTX is `prmt`.

`posing.py` puts it beneath CuPy 14.2 instead, where it passes for a real GPU.
"""

from .device import MockGpu
from .installation import has_real_gpu, install, obstacle

__all__ = ["MockGpu", "has_real_gpu", "install", "obstacle"]
