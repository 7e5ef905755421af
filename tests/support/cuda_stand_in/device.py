"""The device that the stand-in poses as, and the controls that tests use."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

# Status codes; the runtime and the driver agree on these numbers.
INVALID_VALUE = 1
OUT_OF_MEMORY = 2
DEVICE_BUSY = 46
INVALID_DEVICE = 101
INVALID_IMAGE = 200
NOT_FOUND = 500
NOT_READY = 600
ILLEGAL_ADDRESS = 700
OUT_OF_RESOURCES = 701
LAUNCH_FAILED = 719
NOT_SUPPORTED = 801
UNKNOWN = 999

CUDA_VERSION = 12090
MAX_BLOCK = (1024, 1024, 64)
MAX_GRID = (2**31 - 1, 65535, 65535)
MAX_THREADS = 1024
DEFAULT_SHARED_BYTES = 48 * 1024
OPT_IN_SHARED_BYTES = 163 * 1024

# A small sm_80 device: cudaDeviceProp field -> (cudaDeviceAttr number, value).
PROPERTIES = {
    "maxThreadsPerBlock": (1, MAX_THREADS),
    "sharedMemPerBlock": (8, DEFAULT_SHARED_BYTES),
    "totalConstMem": (9, 65536),
    "warpSize": (10, 32),
    "regsPerBlock": (12, 65536),
    "multiProcessorCount": (16, 4),
    "maxThreadsPerMultiProcessor": (39, 2048),
    "unifiedAddressing": (41, 1),
    "major": (75, 8),
    "minor": (76, 0),
    "sharedMemPerMultiprocessor": (81, 164 * 1024),
    "regsPerMultiprocessor": (82, 65536),
    "sharedMemPerBlockOptin": (97, OPT_IN_SHARED_BYTES),
    "maxBlocksPerMultiProcessor": (106, 32),
}
ATTRIBUTES = dict([*PROPERTIES.values(), *enumerate(MAX_BLOCK + MAX_GRID, start=2)])
SIZEOF_DEVICE_PROP = 1032

# CUfunction_attribute numbers.
FUNC_MAX_THREADS = 0
FUNC_STATIC_SHARED = 1
FUNC_REGISTERS = 4
FUNC_MAX_DYNAMIC_SHARED = 8


class CudaError(Exception):
    """Makes the current CUDA call return `status`."""

    def __init__(self, status: int, detail: str = "") -> None:
        super().__init__(detail)
        self.status = status


@dataclass
class MockGpu:
    """The counters and controls that tests use; returned by `install()`."""

    bytes_to_device: int = 0
    bytes_to_host: int = 0
    launches: int = 0
    launches_by_device: Counter[int] = field(default_factory=Counter)
    launches_by_name: Counter[str] = field(default_factory=Counter)
    # On which a real runtime would have made a context.
    devices_touched: set[int] = field(default_factory=set)
    memory_queries: int = 0
    streams_synchronized: list[int] = field(default_factory=list)
    waits: int = 0  # by the host, for a stream or an event
    streams_used: set[int] = field(default_factory=set)
    pageable_bytes: int = 0  # copied to or from host memory that is not pinned
    refused_allocations: int = 0
    compiles: int = 0
    loaded_modules: int = 0  # less those unloaded
    device_count: int = 2
    memory_limit: int = 1 << 30
    reverse_schedule: bool = False
    # Takes launches in place of the CPU build: source, name, grid, block, shared bytes, arguments.
    run_kernel: Callable[..., None] | None = None
    # Copies and fills of more bytes do nothing, as for a benchmark in which they take no core.
    most_bytes_moved: float = float("inf")
    # The CPU time of the mock itself, which a benchmark of the host takes off.
    own_seconds: float = 0.0
    # By the name of a method of `Cuda`: a status for its next call alone, which is not sticky.
    passing_errors: dict[str, int] = field(default_factory=dict)
    next_launch_error: int = field(default=0, repr=False)
    sticky_error: int = field(default=0, repr=False)

    def fail_next_launch(self, status: int = ILLEGAL_ADDRESS) -> None:
        """Make the next kernel fault instead of running.

        As on a GPU, the launch itself returns normally. Later launches, copies,
        allocations and synchronisations then fail with `status`, until `reset()`.
        """
        if not 0 < status <= UNKNOWN:
            raise ValueError(f"{status} is not a CUDA error code")
        self.next_launch_error = status

    def reset(self) -> None:
        """Zero the counters, clear errors and restore the default settings."""
        vars(self).update(vars(MockGpu()))
