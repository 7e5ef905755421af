"""The mock CUDA runtime and driver."""

import ctypes
import itertools
import struct
import sys
import tempfile
import threading
from collections.abc import Callable, Hashable
from ctypes import c_char_p, c_int, c_size_t, c_uint, c_void_p
from dataclasses import dataclass
from functools import partial
from typing import Any

from .build import Launch, Module
from .device import (
    ATTRIBUTES,
    CUDA_VERSION,
    FUNC_MAX_DYNAMIC_SHARED,
    INVALID_DEVICE,
    INVALID_VALUE,
    LAUNCH_FAILED,
    MAX_BLOCK,
    MAX_GRID,
    MAX_THREADS,
    NOT_FOUND,
    NOT_READY,
    NOT_SUPPORTED,
    OUT_OF_MEMORY,
    PROPERTIES,
    SIZEOF_DEVICE_PROP,
    CudaError,
    MockGpu,
)
from .streams import Mark, Streams

_HOST, _DEVICE = 1, 2  # cudaMemoryType


@dataclass
class _Region:
    start: int
    size: int
    memory_type: int
    device: int


@dataclass
class _Kernel:
    name: str
    run: Callable[..., bytes | None]
    module: Module


class _ThreadState(threading.local):
    device = 0
    error_detail = ""


def _store(address: int, value: int, c_type: Any = c_int) -> None:
    c_type.from_address(address).value = value


def _implements(names: str, *argument_types: Any, sticky: bool = False) -> Callable[[Any], Any]:
    """Mark a method as the named CUDA calls; `sticky` ones fail after a kernel fault.

    Trailing arguments that the method does not need (such as flags) are left out.
    """

    def mark(method: Any) -> Any:
        method.cuda_calls = (names.split(), argument_types, sticky)
        return method

    return mark


class Cuda:
    """Answers CUDA calls."""

    def __init__(self, gpu: MockGpu) -> None:
        self.gpu = gpu
        self.thread = _ThreadState()
        self.directory = tempfile.TemporaryDirectory(prefix="cuda-stand-in-")
        self.handles = itertools.count(0x1000, 16)
        self.allocations: dict[int, _Region] = {}
        self.compiled: dict[bytes, Module] = {}  # by cubin
        self.modules: dict[int, Module] = {}
        self.kernels: dict[int, _Kernel] = {}
        self.texts: dict[str, ctypes.Array[ctypes.c_char]] = {}
        self.streams = Streams()
        self.events: dict[int, Mark] = {}
        self.counter_lock = threading.Lock()
        self.libc = ctypes.CDLL(None)
        self.libc.posix_memalign.argtypes = (c_void_p, c_size_t, c_size_t)
        self.libc.free.argtypes = (c_void_p,)

    # Devices, streams and events

    @_implements("cudaDriverGetVersion cudaRuntimeGetVersion getLocalRuntimeVersion", c_void_p)
    def get_version(self, out: int) -> None:
        _store(out, CUDA_VERSION)

    @_implements("cudaGetDeviceCount", c_void_p)
    def get_device_count(self, out: int) -> None:
        _store(out, self.gpu.device_count)

    @_implements("cudaGetDevice cuCtxGetDevice", c_void_p)
    def get_device(self, out: int) -> None:
        _store(out, self.thread.device)

    @_implements("cuCtxGetCurrent", c_void_p)
    def get_context(self, out: int) -> None:
        _store(out, 1 + self.thread.device, c_void_p)

    def check_device(self, device: int) -> None:
        if not 0 <= device < self.gpu.device_count:
            raise CudaError(INVALID_DEVICE)

    @_implements("cudaSetDevice", c_int)
    def set_device(self, device: int) -> None:
        self.check_device(device)
        self.thread.device = device
        self.gpu.devices_touched.add(device)

    @_implements("cudaDeviceGetAttribute", c_void_p, c_int, c_int)
    def get_device_attribute(self, out: int, attribute: int, device: int) -> None:
        self.check_device(device)
        _store(out, ATTRIBUTES.get(attribute, 0))

    @_implements("cudaGetDeviceProperties", c_void_p, c_int)
    def get_device_properties(self, out: int, device: int) -> None:
        from cuda.bindings.runtime import cudaDeviceProp

        self.check_device(device)
        ctypes.memset(out, 0, SIZEOF_DEVICE_PROP)
        properties = cudaDeviceProp(_ptr=out)
        properties.name = b"CUDA stand-in".ljust(256, b"\0")
        properties.totalGlobalMem = self.gpu.memory_limit
        properties.maxThreadsDim = list(MAX_BLOCK)
        properties.maxGridSize = list(MAX_GRID)
        for name, (_, value) in PROPERTIES.items():
            setattr(properties, name, value)

    @_implements("cudaDeviceCanAccessPeer", c_void_p)
    def can_access_peer(self, out: int) -> None:
        _store(out, 0)

    @_implements("cudaStreamIsCapturing", c_void_p, c_void_p)
    def is_capturing(self, _stream: int, out: int) -> None:
        _store(out, 0)

    @_implements(
        "cudaStreamCreate cudaStreamCreateWithFlags cudaStreamCreateWithPriority "
        "cudaEventCreate cudaEventCreateWithFlags",
        c_void_p,
        sticky=True,
    )
    def create_handle(self, out: int) -> None:
        _store(out, next(self.handles), c_void_p)

    def stream(self, handle: int | None) -> Hashable:
        return self.streams.named(handle, self.thread.device)

    def wait_for(self, mark: Mark | None) -> None:
        self.gpu.waits += 1
        if mark:
            self.streams.run_to(mark)
        if self.gpu.sticky_error:
            raise CudaError(self.gpu.sticky_error, "a kernel faulted")

    @_implements("cudaGetLastError", sticky=True)
    def get_last_error(self) -> None:
        """Only sticky errors last."""

    @_implements("cudaDeviceSynchronize", sticky=True)
    def synchronize_device(self) -> None:
        self.streams.run_all()
        self.wait_for(None)

    @_implements("cudaStreamSynchronize", c_void_p, sticky=True)
    def synchronize_stream(self, stream: int | None) -> None:
        self.gpu.streams_synchronized.append(stream or 0)
        self.wait_for(self.streams.mark(self.stream(stream)))

    @_implements("cudaEventRecord", c_void_p, c_void_p, sticky=True)
    def record_event(self, event: int, stream: int | None) -> None:
        self.events[event] = self.streams.mark(self.stream(stream))

    @_implements("cudaEventSynchronize", c_void_p, sticky=True)
    def synchronize_event(self, event: int) -> None:
        self.wait_for(self.events.get(event))

    @_implements("cudaStreamWaitEvent", c_void_p, c_void_p, sticky=True)
    def make_stream_wait(self, stream: int | None, event: int) -> None:
        if mark := self.events.get(event):
            self.streams.add(self.stream(stream), partial(self.streams.run_to, mark))

    @_implements("cudaEventQuery", c_void_p, sticky=True)
    def query_event(self, event: int) -> None:
        if event in self.events and not self.streams.has_reached(self.events[event]):
            raise CudaError(NOT_READY)

    @_implements("cudaEventDestroy", c_void_p)
    def destroy_event(self, event: int) -> None:
        self.events.pop(event, None)

    @_implements("cudaStreamDestroy")
    def destroy_stream(self) -> None:
        """Its work stays queued, as in CUDA."""

    # Memory

    def free_bytes(self) -> int:
        place = _DEVICE, self.thread.device
        used = sum(
            region.size
            for region in list(self.allocations.values())
            if (region.memory_type, region.device) == place
        )
        return max(0, self.gpu.memory_limit - used)

    def allocate(self, out: int, size: int, memory_type: int) -> None:
        address = c_void_p()
        if self.libc.posix_memalign(ctypes.byref(address), 512, size) or not address.value:
            raise CudaError(OUT_OF_MEMORY)
        if memory_type == _HOST or size <= self.gpu.most_bytes_moved:
            ctypes.memset(address, 0xCD, size)  # reading unwritten memory should show
        start = address.value
        self.allocations[start] = _Region(start, size, memory_type, self.thread.device)
        _store(out, start, c_void_p)

    def find_region(self, address: int | None) -> _Region | None:
        for region in list(self.allocations.values()):
            if region.start <= (address or 0) < region.start + region.size:
                return region
        return None

    def check_range(self, address: int | None, size: int) -> bool:
        """Reject a range that overruns its allocation; say if it is device memory."""
        region = self.find_region(address)
        if not address or (region and address + size > region.start + region.size):
            raise CudaError(INVALID_VALUE)
        return region is not None and region.memory_type == _DEVICE

    @_implements("cudaMemGetInfo", c_void_p, c_void_p, sticky=True)
    def get_memory_info(self, free_out: int, total_out: int) -> None:
        self.gpu.memory_queries += 1
        _store(free_out, self.free_bytes(), c_size_t)
        _store(total_out, self.gpu.memory_limit, c_size_t)

    @_implements("cudaMalloc", c_void_p, c_size_t, sticky=True)
    def allocate_device(self, out: int, size: int) -> None:
        if size > self.free_bytes():
            self.gpu.refused_allocations += 1
            raise CudaError(OUT_OF_MEMORY)
        self.allocate(out, size, _DEVICE)

    @_implements("cudaHostAlloc", c_void_p, c_size_t, sticky=True)
    def allocate_pinned(self, out: int, size: int) -> None:
        self.allocate(out, size, _HOST)

    @_implements("cudaFree cudaFreeHost", c_void_p)
    def free(self, address: int | None) -> None:
        if address and self.allocations.pop(address, None) is None:
            raise CudaError(INVALID_VALUE)
        # CUDA waits for all work first. Where that cannot be done, the memory is left allocated.
        if self.streams.run_all():
            self.libc.free(address)

    @_implements("cudaPointerGetAttributes", c_void_p, c_void_p)
    def get_pointer_attributes(self, out: int, address: int | None) -> None:
        region = self.find_region(address)
        memory_type, device = (region.memory_type, region.device) if region else (0, -2)
        device_pointer = address if region else 0
        host_pointer = 0 if memory_type == _DEVICE else address or 0
        packed = struct.pack("iiPP", memory_type, device, device_pointer, host_pointer)
        ctypes.memmove(out, packed, len(packed))

    @_implements("cudaMemcpy", c_void_p, c_void_p, c_size_t, sticky=True)
    def copy(self, destination: int, source: int, size: int) -> None:
        self.queue_copy(destination, source, size, 0, None)
        self.wait_for(self.streams.mark(self.stream(None)))

    @_implements("cudaMemcpyAsync", c_void_p, c_void_p, c_size_t, c_int, c_void_p, sticky=True)
    def queue_copy(
        self, destination: int, source: int, size: int, _kind: int, handle: int | None
    ) -> None:
        if size == 0 or size > self.gpu.most_bytes_moved:
            return
        to_device = self.check_range(destination, size)
        from_device = self.check_range(source, size)
        if to_device and not from_device:
            self.gpu.bytes_to_device += size
        elif from_device and not to_device:
            self.gpu.bytes_to_host += size
        stream = self.stream(handle)
        if not (self.find_region(destination) and self.find_region(source)):
            self.gpu.pageable_bytes += size
        # Pageable memory is read, or written, before the call returns.
        data = source if self.find_region(source) else ctypes.string_at(source, size)
        self.streams.add(stream, partial(ctypes.memmove, destination, data, size))
        if not self.find_region(destination):
            self.wait_for(self.streams.mark(stream))

    @_implements("cudaMemset", c_void_p, c_int, c_size_t, sticky=True)
    def fill(self, address: int, value: int, size: int) -> None:
        self.queue_fill(address, value, size, None)

    @_implements("cudaMemsetAsync", c_void_p, c_int, c_size_t, c_void_p, sticky=True)
    def queue_fill(self, address: int, value: int, size: int, stream: int | None) -> None:
        if 0 < size <= self.gpu.most_bytes_moved:
            self.check_range(address, size)
            self.streams.add(self.stream(stream), partial(ctypes.memset, address, value, size))

    # Modules and kernels

    @_implements("cuModuleLoadData", c_void_p, c_void_p, sticky=True)
    def load_module(self, out: int, image: int) -> None:
        for cubin, module in list(self.compiled.items()):
            # The header gives the length, so it is compared first.
            if all(ctypes.string_at(image, size) == cubin[:size] for size in (64, len(cubin))):
                handle = next(self.handles)
                self.modules[handle] = module
                self.gpu.loaded_modules += 1
                return _store(out, handle, c_void_p)
        raise CudaError(NOT_SUPPORTED, "only what NVRTC compiled in this process can be loaded")

    @_implements("cuModuleUnload", c_void_p)
    def unload_module(self, handle: int) -> None:
        del self.modules[handle]
        self.gpu.loaded_modules -= 1

    @_implements("cuModuleGetFunction", c_void_p, c_void_p, c_char_p, sticky=True)
    def get_function(self, out: int, module_handle: int, symbol: bytes) -> None:
        module, name = self.modules[module_handle], symbol.decode()
        run = getattr(module.library(self.directory.name), f"simt_run_{name}", None)
        if run is None:
            raise CudaError(NOT_FOUND, f'{name} is not extern "C"')
        run.restype = c_char_p
        handle = next(self.handles)
        self.kernels[handle] = _Kernel(name, run, module)
        _store(out, handle, c_void_p)

    @_implements("cuFuncGetAttribute", c_void_p, c_int, c_void_p)
    def get_function_attribute(self, out: int, attribute: int, handle: int) -> None:
        kernel = self.kernels[handle]
        _store(out, kernel.module.attributes(kernel.name).get(attribute, 0))

    @_implements("cuLaunchKernel", c_void_p, *[c_uint] * 7, c_void_p, c_void_p, sticky=True)
    def launch(self, handle: int, *configuration: int) -> None:
        kernel, gpu = self.kernels[handle], self.gpu
        grid, block = configuration[:3], configuration[3:6]
        shared_bytes, stream, arguments = configuration[6:]
        limits = zip(grid + block, MAX_GRID + MAX_BLOCK, strict=True)
        in_range = all(1 <= extent <= limit for extent, limit in limits)
        if not in_range or block[0] * block[1] * block[2] > MAX_THREADS:
            raise CudaError(INVALID_VALUE, f"cannot launch grid {grid} of blocks {block}")
        shared_limit = kernel.module.attributes(kernel.name)[FUNC_MAX_DYNAMIC_SHARED]
        if shared_bytes > shared_limit:
            raise CudaError(
                INVALID_VALUE,
                f"shared_mem={shared_bytes} exceeds max_dynamic_shared_size_bytes={shared_limit}",
            )
        sizes = [size for _, size in kernel.module.kernels[kernel.name].parameters]
        addresses = (c_void_p * len(sizes)).from_address(arguments)
        values = list(map(ctypes.string_at, addresses, sizes))
        with self.counter_lock:
            gpu.launches += 1
            gpu.launches_by_device[self.thread.device] += 1
            gpu.launches_by_name[kernel.name] += 1
            gpu.streams_used.add(stream)
        work = partial(self.run_kernel, kernel, grid, block, shared_bytes, values)
        self.streams.add(self.stream(stream), work)

    def run_kernel(
        self, kernel: _Kernel, grid: Any, block: Any, shared_bytes: int, values: list[bytes]
    ) -> None:
        gpu = self.gpu
        if gpu.next_launch_error:
            gpu.sticky_error, gpu.next_launch_error = gpu.next_launch_error, 0
        if gpu.sticky_error:
            return
        if gpu.run_kernel:
            gpu.run_kernel(kernel.module.source, kernel.name, grid, block, shared_bytes, values)
            return
        arguments = (c_char_p * len(values))(*values)
        launch = Launch(
            grid, block, shared_bytes, gpu.reverse_schedule, ctypes.addressof(arguments)
        )
        if fault := kernel.run(ctypes.byref(launch)):
            print(f"stand_in: {fault.decode()}", file=sys.stderr)
            gpu.sticky_error = LAUNCH_FAILED

    # Driver error messages

    def return_text(self, out: int, text: str) -> None:
        # The caller only borrows the string, so it must stay alive.
        buffer = self.texts.setdefault(text, ctypes.create_string_buffer(text.encode()))
        _store(out, ctypes.addressof(buffer), c_void_p)

    @_implements("cuGetErrorName", c_int, c_void_p)
    def get_error_name(self, status: int, out: int) -> None:
        from cuda.bindings.driver import CUresult

        names = {int(result): result.name for result in CUresult}
        self.return_text(out, names.get(status, "CUDA_ERROR_UNKNOWN"))

    @_implements("cuGetErrorString", c_int, c_void_p)
    def get_error_string(self, _status: int, out: int) -> None:
        self.return_text(out, self.thread.error_detail or "reported by the CUDA stand-in")
