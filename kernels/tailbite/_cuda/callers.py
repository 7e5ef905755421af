"""Callers' arrays and streams. All of this runs in the caller's thread, as it must: that thread
has the current stream, the current device and perhaps a default stream of its own."""

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import cupy

from .._arrays import plain_tensor

_PER_THREAD_STREAM = 2  # cudaStreamPerThread


def queued_work(stream: Any, number: int) -> Any:
    """A stream or an event. Its `synchronize`, in any thread, waits for what `stream` holds now."""
    if stream.ptr != _PER_THREAD_STREAM:
        return stream
    # In another thread, that handle would mean another stream.
    with cupy.cuda.Device(number):
        return stream.record(cupy.cuda.Event(block=True, disable_timing=True))


def widened(array: Any) -> Any:
    """A CuPy array of narrow floats as float32. The conversion is on the caller's stream."""
    with array.device:
        return plain_tensor(array)


def exported(tensor: Any, stream: Any) -> Any:
    """Another library's array as a DLPack capsule. That library makes `stream` wait for it."""
    with _device_of(tensor):
        return plain_tensor(tensor).__dlpack__(stream=stream.ptr)


def _device_of(tensor: Any) -> AbstractContextManager[Any]:
    """PyTorch exports only from its current device."""
    torch = sys.modules.get("torch")
    if torch and isinstance(tensor, torch.Tensor):
        return torch.cuda.device(tensor.device)
    return nullcontext()
