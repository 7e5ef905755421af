"""Finding the CUDA back end, or saying what it lacks. This module imports without CuPy."""

import ctypes
import importlib.util
import sys
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

from .._errors import BackendError

if TYPE_CHECKING:
    from .backend import CudaBackend

_INSTALL = 'install the extra "cuda12" or "cuda13" of tailbite'
_NO_DRIVER = "no NVIDIA driver was found, or it is older than CuPy's CUDA version"
_SUCCESS, _INSUFFICIENT_DRIVER, _NO_DEVICE = 0, 35, 100


def open_backend(
    devices: tuple[int, ...] | None,
    check_kernel: Callable[..., Any],
    check_registers: Callable[..., None],
) -> "CudaBackend":
    """This makes no context on any device and compiles nothing. See `SelfCheck` for the checks."""
    count = _count_devices()
    if devices and max(devices) >= count:
        raise BackendError(f"there is no device {max(devices)}: CUDA sees {count}, numbered from 0")
    _check_nvrtc()

    from .backend import CudaBackend
    from .device import SelfCheck

    return CudaBackend(devices or range(count), SelfCheck(check_kernel, check_registers))


@cache
def _driver() -> ctypes.CDLL | None:
    """The driver's library, initialised. CuPy would hold the GIL for that, and while it creates a
    context, and so stop the threads that are decoding. A call through ctypes releases the GIL.

    Errors are left to CuPy, which then meets them too.
    """
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return None
    driver.cuInit(0)
    return driver


def create_context(number: int) -> None:
    """Create a device's primary context, which is the one that CuPy will use."""
    driver, device, context = _driver(), ctypes.c_int(), ctypes.c_void_p()
    if driver and driver.cuDeviceGet(ctypes.byref(device), number) == _SUCCESS:
        driver.cuDevicePrimaryCtxRetain(ctypes.byref(context), device)


def _count_devices() -> int:
    is_imported = "cupy" in sys.modules
    if not is_imported and importlib.util.find_spec("cupy") is None:
        raise BackendError(f"CuPy is not installed: {_INSTALL}")
    # CuPy is slow to import, so a machine with no driver is spared it.
    if _driver() is None and not is_imported:
        raise BackendError(_NO_DRIVER)
    try:
        import cupy
    except Exception as error:
        raise BackendError(f"CuPy does not import ({error}): {_INSTALL}") from error
    try:
        count = int(cupy.cuda.runtime.getDeviceCount())
    except Exception as error:
        status = getattr(error, "status", None)
        if status == _INSUFFICIENT_DRIVER:
            raise BackendError(_NO_DRIVER) from error
        if status != _NO_DEVICE:
            raise BackendError(f"the CUDA runtime or driver did not start: {error}") from error
        count = 0
    if not count:
        raise BackendError("the driver sees no CUDA device; check CUDA_VISIBLE_DEVICES")
    return count


def _check_nvrtc() -> None:
    try:
        from cupy.cuda import nvrtc

        nvrtc.getVersion()
    except Exception as error:
        raise BackendError(f"NVRTC is missing ({error}): {_INSTALL}") from error
