"""The counters of the stand-in's `MockGpu`, for a real GPU.

The stand-in counts beneath CuPy. That cannot be done on hardware, so these count where the library
calls CuPy, and the limit on memory is that of CuPy's pool.
"""

import weakref
from collections import Counter
from contextlib import contextmanager
from functools import cache, wraps
from unittest import mock


@contextmanager
def no_register_kernels():
    with mock.patch("tailbite._engine.sharing.register_code", return_value=None):
        yield


def _watch(owner, name, before=None, after=None):
    """`before` gets the arguments of each call, and `after` its result and then those."""
    real = getattr(owner, name)

    @wraps(real)
    def watched(*arguments, **keywords):
        if before:
            before(*arguments)
        result = real(*arguments, **keywords)
        if after:
            after(result, *arguments)
        return result

    setattr(owner, name, watched)


class RealGpuCounters:
    def __init__(self):
        import cupy
        from cupy.cuda.compiler import _NVRTCProgram

        from tailbite._cuda import kernels, register_cache
        from tailbite._cuda.stream import GpuStream

        self._cupy, self._names = cupy, {}
        _watch(kernels, "_compile", after=self._name_kernel)
        _watch(register_cache, "_compile", after=self._name_register_kernels)
        _watch(_NVRTCProgram, "compile", self._compile)
        _watch(cupy.cuda.runtime, "setDevice", lambda number: self.devices_touched.add(number))
        _watch(cupy.cuda.runtime, "memGetInfo", lambda: self._add("memory_queries"))
        _watch(GpuStream, "launch", self._launch)
        _watch(GpuStream, "synchronize", lambda stream: self._add("waits", int(stream._has_work)))
        _watch(GpuStream, "upload", after=self._upload)
        _watch(GpuStream, "download", after=self._download)
        # Unlike CuPy's own class, a subclass can have a weak reference.
        cupy.cuda.Module = type("Module", (cupy.cuda.Module,), {})
        cupy.cuda.set_allocator(self._allocate)
        self.reset()

    def reset(self):
        self.bytes_to_device = self.bytes_to_host = self.pageable_bytes = 0
        self.launches = self.waits = self.compiles = self.loaded_modules = 0
        self.memory_queries = self.refused_allocations = 0
        self.launches_by_device, self.launches_by_name = Counter(), Counter()
        self.devices_touched, self.streams_used = set(), set()
        self.memory_limit = None

    def _add(self, name, count=1):
        setattr(self, name, getattr(self, name) + count)

    def _compile(self, program, *_):
        if program.method == "cubin":  # and not CuPy's run of the preprocessor
            self.compiles += 1

    def _name_kernel(self, kernel, name):
        self._names[kernel.ptr] = name

    def _name_register_kernels(self, passes, _code):
        for kernel, name in zip(passes, ("first", "second"), strict=True):
            self._name_kernel(kernel, f"register_{name}_pass")
        self.loaded_modules += 1
        weakref.finalize(passes[0].module, self._add, "loaded_modules", -1)

    def _launch(self, stream, kernel, *_):
        self.launches += 1
        self.launches_by_name[self._names[kernel.ptr]] += 1
        self.launches_by_device[self._cupy.cuda.runtime.getDevice()] += 1
        self.streams_used.add(stream.handle.ptr)

    def _upload(self, target, stream, *_):
        self.bytes_to_device += target.nbytes
        self._count_if_pageable(stream._held[-1])

    def _download(self, target, *_):
        self.bytes_to_host += target.nbytes
        self._count_if_pageable(target)

    def _count_if_pageable(self, array):
        runtime = self._cupy.cuda.runtime
        if runtime.pointerGetAttributes(array.ctypes.data).type != runtime.memoryTypeHost:
            self.pageable_bytes += array.nbytes

    def _allocate(self, size):
        pool = self._cupy.get_default_memory_pool()
        # To the pool, a limit of 0 means none.
        pool.set_limit(size=0 if self.memory_limit is None else max(self.memory_limit, 1))
        try:
            return pool.malloc(size)
        except MemoryError:
            self.refused_allocations += 1
            raise


real_gpu_counters = cache(RealGpuCounters)
