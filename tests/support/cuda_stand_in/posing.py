"""The stand-in posing as one real H100 beneath CuPy 14.2, for the rehearsal of `gpu.sh`.

That release links the CUDA runtime in. What can be repointed are the tables through which CuPy's
Cython modules call each other, one level further up. No error can be raised through those, so a
CUDA call that fails ends the process. `pose` is called as every Python of the rehearsal starts.
"""

import ctypes
import os
import sys
import traceback
from ctypes import c_int, c_size_t, c_ssize_t, c_uint, py_object
from importlib.machinery import PathFinder

from . import device
from .installation import record_compilations, repoint
from .runtime import Cuda

_PROPERTIES = {"multiProcessorCount": 132, "major": 9, "minor": 0}
_MEMORY, _CUDA_VERSION = 78 << 30, 13000
_Address = c_ssize_t


def _returning(method, c_type=ctypes.c_void_p):
    """One of `Cuda`'s methods that stores its answer, as a function that returns it."""

    def call(*arguments):
        answer = c_type()
        method(ctypes.addressof(answer), *arguments)
        return answer.value or 0

    return call


def _runtime_calls(cuda, runtime):
    """By name: the result's type, the types of the arguments that matter, and the function."""
    new_handle = _Address, [], _returning(cuda.create_handle)
    nothing = py_object, [], lambda: None
    version = c_int, [], lambda: _CUDA_VERSION

    def properties(_number):
        return _PROPERTIES | {"name": b"CUDA stand-in", "totalGlobalMem": _MEMORY}

    def attributes(address):
        if region := cuda.find_region(address):
            return runtime.PointerAttributes(0, address, address, region.memory_type)
        return runtime.PointerAttributes(-2, 0, address, 0)

    def query(event):
        is_reached = event not in cuda.events or cuda.streams.has_reached(cuda.events[event])
        return 0 if is_reached else device.NOT_READY

    copy, fill = [_Address, _Address, c_size_t], [_Address, c_int, c_size_t]
    return {
        "runtimeGetVersion": version,
        "driverGetVersion": version,
        "_ensure_context": nothing,
        "getDeviceCount": (c_int, [], lambda: 1),
        "getDevice": (c_int, [], lambda: 0),
        "setDevice": (py_object, [c_int], cuda.set_device),
        "getDeviceProperties": (py_object, [c_int], properties),
        "deviceGetAttribute": (c_int, [c_int], lambda number: device.ATTRIBUTES.get(number, 0)),
        "deviceSynchronize": (py_object, [], cuda.synchronize_device),
        "memGetInfo": (py_object, [], lambda: (cuda.free_bytes(), _MEMORY)),
        "malloc": (_Address, [c_size_t], _returning(cuda.allocate_device)),
        "hostAlloc": (_Address, [c_size_t], _returning(cuda.allocate_pinned)),
        "free": (py_object, [_Address], cuda.free),
        "freeHost": (py_object, [_Address], cuda.free),
        "pointerGetAttributes": (py_object, [_Address], attributes),
        "pointerGetMemoryType": (c_int, [_Address], lambda address: attributes(address).type),
        "memcpy": (py_object, copy, cuda.copy),
        "memcpyAsync": (py_object, [*copy, c_int, _Address], cuda.queue_copy),
        "memset": (py_object, fill, cuda.fill),
        "memsetAsync": (py_object, [*fill, _Address], cuda.queue_fill),
        "streamCreate": new_handle,
        "streamCreateWithFlags": new_handle,
        "streamCreateWithPriority": new_handle,
        "streamDestroy": nothing,
        "streamIsCapturing": (c_int, [], lambda: 0),
        "streamSynchronize": (py_object, [_Address], cuda.synchronize_stream),
        "streamWaitEvent": (py_object, [_Address, _Address], cuda.make_stream_wait),
        "eventCreate": new_handle,
        "eventCreateWithFlags": new_handle,
        "eventDestroy": (py_object, [_Address], cuda.destroy_event),
        "eventRecord": (py_object, [_Address, _Address], cuda.record_event),
        "eventSynchronize": (py_object, [_Address], cuda.synchronize_event),
        "eventQuery": (py_object, [_Address], query),
    }


def _driver_calls(cuda):
    def function(module, name):
        return _returning(cuda.get_function)(module, name.encode())

    return {
        "ctxGetCurrent": (_Address, [], lambda: 1),
        "ctxGetDevice": (c_int, [], lambda: 0),
        "moduleLoadData": (_Address, [py_object], _returning(cuda.load_module)),
        "moduleUnload": (py_object, [_Address], cuda.unload_module),
        "moduleGetFunction": (_Address, [_Address, py_object], function),
        "launchKernel": (py_object, [_Address, *[c_uint] * 7, _Address, _Address], cuda.launch),
    }


def _replace(module, name, result_type, argument_types, function):
    is_finalizing = sys.is_finalizing  # module globals may be gone at shutdown

    def call(*arguments):
        try:
            return 0 if is_finalizing() else function(*arguments[: len(argument_types)])
        except Exception:
            traceback.print_exc()
            os._exit(70)

    repoint(module.__pyx_capi__[name], ctypes.PYFUNCTYPE(result_type, *argument_types)(call))
    if hasattr(module, name):
        setattr(module, name, call)


def _import_on_the_stand_in(execute, cupy):
    from cupy_backends.cuda.api import driver, runtime

    for name, value in _PROPERTIES.items():
        device.ATTRIBUTES[device.PROPERTIES[name][0]] = value
    cuda = Cuda(device.MockGpu(device_count=1, memory_limit=_MEMORY))
    for module, calls in ((runtime, _runtime_calls(cuda, runtime)), (driver, _driver_calls(cuda))):
        for name, entry in calls.items():
            _replace(module, name, *entry)
    execute(cupy)
    record_compilations(cuda)


class _Finder:
    """CuPy is still imported only when the library asks for it."""

    @staticmethod
    def find_spec(name, path=None, _target=None):
        spec = PathFinder.find_spec(name, path) if name == "cupy" else None
        if spec:
            execute = spec.loader.exec_module
            spec.loader.exec_module = lambda cupy: _import_on_the_stand_in(execute, cupy)
        return spec


def pose():
    # A hit in CuPy's disk cache would hide a kernel's source.
    os.environ.update(CUPY_CACHE_IN_MEMORY="1", CUPY_ACCELERATORS="")
    sys.meta_path.insert(0, _Finder)
