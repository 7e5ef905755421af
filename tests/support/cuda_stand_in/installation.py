"""Putting the mock beneath CuPy."""

import ctypes
import importlib.metadata
import os
import platform
import shutil
import sys
import time
import traceback
from collections.abc import Callable
from ctypes import c_char_p, c_int, c_void_p
from pathlib import Path
from typing import Any

from .build import Module, under_asan
from .device import NOT_SUPPORTED, OUT_OF_MEMORY, UNKNOWN, CudaError, MockGpu
from .runtime import Cuda


def _make_callback(
    cuda: Cuda,
    method: Callable[..., None],
    argument_types: tuple[Any, ...],
    sticky: bool,
) -> Any:
    """Wrap `method` as a C function that returns a CUDA status."""
    is_finalizing = sys.is_finalizing  # module globals may be gone at shutdown

    def call(*arguments: Any) -> int:
        if is_finalizing():
            return 0
        start = time.thread_time()
        try:
            if sticky:
                cuda.gpu.devices_touched.add(cuda.thread.device)
            if sticky and cuda.gpu.sticky_error:
                raise CudaError(cuda.gpu.sticky_error, "an earlier kernel faulted")
            if status := cuda.gpu.passing_errors.pop(method.__name__, 0):
                raise CudaError(status, "injected")
            method(*arguments)
        except CudaError as error:
            cuda.thread.error_detail = str(error)
            return error.status
        except BaseException:  # nothing may unwind into C
            traceback.print_exc()
            return UNKNOWN
        finally:
            cuda.gpu.own_seconds += time.thread_time() - start
        return 0

    return ctypes.CFUNCTYPE(c_int, *argument_types)(call)


def repoint(capsule: Any, callback: Any) -> None:
    """Make an entry in a Cython module's table of C functions lead to a callback."""
    set_pointer = ctypes.PYFUNCTYPE(c_int, ctypes.py_object, c_void_p)(
        ("PyCapsule_SetPointer", ctypes.pythonapi)
    )
    # CuPy keeps the pointer for good.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(callback))
    set_pointer(capsule, ctypes.cast(callback, c_void_p))


def _unsupported(name: str) -> Callable[[], None]:
    def refuse() -> None:
        print(f"stand_in: {name} is not implemented", file=sys.stderr)
        raise CudaError(NOT_SUPPORTED, f"{name} is not implemented")

    return refuse


def _swap_function_tables(cuda: Cuda) -> None:
    """Repoint the cuda.bindings tables that CuPy reads when it is imported."""
    from cuda.bindings import cydriver, cyruntime

    implemented = {}
    for attribute, function in vars(Cuda).items():
        names, argument_types, sticky = getattr(function, "cuda_calls", ((), (), False))
        for name in names:
            implemented[name] = (getattr(cuda, attribute), argument_types, sticky)

    get_signature = ctypes.PYFUNCTYPE(c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    for name, capsule in (cyruntime.__pyx_capi__ | cydriver.__pyx_capi__).items():
        # Every call that returns a status is replaced, so none reaches a real driver.
        if get_signature(capsule).startswith((b"cudaError_t (", b"CUresult (")):
            entry = implemented.get(name, (_unsupported(name), (), False))
            repoint(capsule, _make_callback(cuda, *entry))


def record_compilations(cuda: Cuda) -> None:
    """Keep the source of each cubin, since the driver is handed only the binary."""
    from cupy.cuda.compiler import _NVRTCProgram

    compile_program = _NVRTCProgram.compile

    def compile_and_record(
        program: Any, options: tuple[str, ...] = (), log_stream: Any = None
    ) -> tuple[bytes, dict[str, str] | None]:
        binary, lowered_names = compile_program(program, options, log_stream)
        if program.method == "cubin":
            cuda.gpu.compiles += 1
            cuda.compiled.setdefault(binary, Module(program.src, binary))
        return binary, lowered_names

    _NVRTCProgram.compile = compile_and_record


def _prepare_for_asan() -> None:
    import cupy
    from cuda.pathfinder import load_nvidia_dynamic_lib

    def allocate_exactly(size: int) -> cupy.cuda.MemoryPointer:
        try:
            return cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)
        except cupy.cuda.runtime.CUDARuntimeError as error:
            if error.status != OUT_OF_MEMORY:
                raise
            raise cupy.cuda.memory.OutOfMemoryError(size, 0) from None  # as the pool does

    cupy.cuda.set_allocator(allocate_exactly)  # the pool's padding would hide overruns
    # ASan's dlopen ignores the search path by which NVRTC finds its builtins.
    nvrtc_directory = Path(load_nvidia_dynamic_lib("nvrtc").abs_path).parent
    for builtins in nvrtc_directory.glob("libnvrtc-builtins.so.*"):
        ctypes.CDLL(str(builtins))


def has_real_gpu():
    """The number of them, or False."""
    try:
        driver, count = ctypes.CDLL("libcuda.so.1"), ctypes.c_int()
    except OSError:
        return False
    return not driver.cuInit(0) and not driver.cuDeviceGetCount(ctypes.byref(count)) and count.value


def obstacle() -> str | None:
    """Why the stand-in cannot run here, if it cannot."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        return f"the CUDA stand-in needs x86-64 Linux, not {platform.machine()} {sys.platform}"
    try:
        version = importlib.metadata.version("cupy-cuda12x")
    except importlib.metadata.PackageNotFoundError:
        version = "not installed"
    # Earlier releases link the CUDA runtime in, which leaves no tables to repoint.
    if not version.startswith("14.3."):
        return f"the CUDA stand-in needs cupy-cuda12x 14.3, which is {version}"
    return None if shutil.which("g++") else "the CUDA stand-in needs g++ on PATH"


_installed: MockGpu | None = None


def install(empty_cache: Path | None = None) -> MockGpu:
    """Put the mock beneath CuPy for the rest of this process and return its controls.

    Call this before CuPy is imported. Later calls return the same object. CuPy keeps
    compiled kernels in memory, unless it is given an empty folder for them.
    """
    global _installed
    if _installed is None:
        if reason := obstacle():
            raise RuntimeError(reason)
        if "cupy" in sys.modules or "cupy_backends" in sys.modules:
            raise RuntimeError("call install() before CuPy is imported")
        # A disk cache hit would hide the source.
        os.environ["CUPY_CACHE_IN_MEMORY"] = "0" if empty_cache else "1"
        if empty_cache:
            os.environ["CUPY_CACHE_DIR"] = str(empty_cache)
        os.environ["CUPY_ACCELERATORS"] = ""
        cuda = Cuda(MockGpu())
        _swap_function_tables(cuda)
        record_compilations(cuda)
        if under_asan():
            _prepare_for_asan()
        _installed = cuda.gpu
    return _installed
