"""Choosing a back end, and noticing when it has failed."""

import logging
import threading
from collections.abc import Iterable
from contextlib import suppress
from copy import copy
from functools import cache
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from .._background import run_in_background
from .._cuda.startup import open_backend
from .._errors import BackendError, OptionError, quote
from .._locks import cached, process_lock
from .._work import FORKED
from .self_check import check_every_kernel, check_kernel, check_registers
from .workers import allowed_cores

if TYPE_CHECKING:
    from .._cuda.backend import CudaBackend
    from .._cuda.device import Gpu

BACKENDS = ("auto", "cuda", "cpu")

# Under "auto", a GPU joins a kind of job once the host has spent so long on it. Starting CUDA and
# compiling for that job cost one core a few seconds, which less work would not repay.
_SECONDS_BEFORE_SHARING = 2.0

_log = logging.getLogger("tailbite")
_lock = process_lock()
_looking = threading.Lock()  # held while a background thread looks for GPUs
_opened: dict[tuple[int, ...] | None, "CudaBackend | str"] = {}


class Engine:
    """Where decodes run: a back end and a number of threads."""

    def __init__(
        self,
        backend: str = "auto",
        threads: int | None = None,
        devices: Iterable[int] | None = None,
    ) -> None:
        if backend not in BACKENDS:
            raise OptionError(f"backend must be auto, cuda or cpu, not {quote(backend)}")
        if threads is not None and not _is_count(threads, 1):
            raise OptionError(f"threads must be a positive integer, not {quote(threads)}")
        self.devices = _device_numbers(devices)
        self.threads = int(threads or _default_threads())
        self.may_fall_back = backend == "auto"
        self.waits_for_compiles = True  # of the register kernels, where the GPUs decode alone
        self.seconds_before_sharing = _SECONDS_BEFORE_SHARING
        self.only_gpu: Gpu | None = None
        self._wants_cuda = backend != "cpu"
        _keep_freed_memory()
        if backend == "cuda" and not self._cuda:
            raise BackendError(f"the CUDA back end is unavailable: {self.obstacle}")

    @cached
    def _found(self) -> "CudaBackend | str":
        """The CUDA back end, or why there is none. "auto" looks only once it has a use for it."""
        if not self._wants_cuda:
            return 'this decoder has backend="cpu"'
        return _find_cuda(self.devices, announces=self.may_fall_back)

    @cached
    def _cuda(self) -> "CudaBackend | None":
        return None if isinstance(self._found, str) else self._found

    @property
    def cuda(self) -> "CudaBackend | None":
        """None where only the CPU is left to use."""
        is_lost = self._cuda and self._cuda.failure and self.may_fall_back
        return None if is_lost else self._cuda

    @property
    def backend(self) -> str:
        return "cuda" if self.cuda else "cpu"

    @property
    def may_share(self) -> bool:
        """Whether GPUs may help with batches in the host's memory, for all that is known yet."""
        return self.may_fall_back and not isinstance(_opened.get(self.devices), str)

    def gpus_to_share(self) -> list["Gpu"]:
        """The usable GPUs that have been found. This never waits: the first call begins the search
        in the background."""
        found = _opened.get(self.devices)
        if found is None and _looking.acquire(blocking=False):
            is_started = run_in_background("cuda-start", self._look)
            if not is_started:
                _looking.release()
        if found is None or isinstance(found, str) or found.failure:
            return []
        return list(self.cuda.gpus.values()) if self.cuda else []

    def _look(self) -> None:
        try:
            _find_cuda(self.devices, announces=True)
        finally:
            _looking.release()

    def for_taker(self, threads: int, gpu: "Gpu | None" = None) -> "Engine":
        """For the work on a chunk that has come from a queue, and is not to be shared again: on
        this GPU, or else where this engine would decode without any help."""
        if gpu is None and self.may_fall_back:
            return Engine("cpu", threads)
        engine = copy(self)
        engine.threads = threads
        if gpu:
            engine.only_gpu, engine.may_fall_back, engine.waits_for_compiles = gpu, False, True
        return engine

    @property
    def obstacle(self) -> str | None:
        """Why there is no CUDA back end to use."""
        return self._found if isinstance(self._found, str) else self._found.failure

    @property
    def failure(self) -> str | None:
        """Why nothing more can be decoded, if that is so."""
        return self._cuda.failure if self._cuda and not self.may_fall_back else None

    def start_gpus(self) -> None:
        """Compile and self-check the GPUs' kernels now, and not each before its first use. Under
        "auto", that goes on in the background, and a failure only leaves the work to the CPU."""
        if self.may_fall_back:
            run_in_background("cuda-start", self._start_gpus_quietly)
        elif self.cuda:
            for gpu in self.cuda.gpus_for():
                check_every_kernel(gpu)

    def _start_gpus_quietly(self) -> None:
        for gpu in self.cuda.gpus.values() if self.cuda else ():
            with suppress(BackendError):
                gpu.adopt_thread()
                check_every_kernel(gpu)


_default_threads = cache(allowed_cores)


@cache
def _keep_freed_memory() -> None:
    """glibc keeps freed memory up to twice the largest piece that it has seen freed, to 64 MB.
    Without one large piece, each chunk's scratch memory would be paged in anew."""
    np.empty(30 << 20, np.uint8)


def _is_count(value: object, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def _device_numbers(devices: Iterable[int] | None) -> tuple[int, ...] | None:
    if devices is None:
        return None
    numbers = tuple(devices) if isinstance(devices, Iterable) else (devices,)
    if not numbers or not all(_is_count(number, 0) for number in numbers):
        raise OptionError(f"devices must be GPU numbers, such as [0, 1], not {quote(devices)}")
    return tuple(dict.fromkeys(map(int, numbers)))


def _find_cuda(devices: tuple[int, ...] | None, announces: bool) -> "CudaBackend | str":
    with _lock:
        found = _open_cuda(devices)
        if announces:
            _announce(found if isinstance(found, str) else None)
    return found


def _open_cuda(devices: tuple[int, ...] | None) -> "CudaBackend | str":
    """The CUDA back end on these devices (None for all), or why there is none."""
    known = _opened.get(devices)
    others = (other.failure for other in _opened.values() if not isinstance(other, str))
    if FORKED in others:
        _opened.setdefault(devices, FORKED)
        return FORKED
    if isinstance(known, str) or (known and not known.failure):
        return known
    if known and known.has_bad_kernel:
        return str(known.failure)
    # After a CUDA error it is opened anew, in case its context has since been reset.
    try:
        _opened[devices] = open_backend(devices, check_kernel, check_registers)
    except BackendError as error:
        _opened.setdefault(devices, str(error))
        return str(error)
    return _opened[devices]


@cache
def _announce(obstacle: str | None) -> None:
    if obstacle:
        _log.info("using the CPU back end, since %s", obstacle)
    else:
        _log.info("using the CUDA back end beside the CPU")
