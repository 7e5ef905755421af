"""The header of a `.npy` file, checked before anything is allocated. Nothing is unpickled."""

import io
import math
import struct
import warnings
from functools import lru_cache
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from tailbite import InputError

MAGIC = b"\x93NUMPY"
_MOST_HEADER_BYTES = 10_012
_MOST_DIMENSIONS = 16


class Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]
    offset: int

    def check_length(self, total: int) -> None:
        promised = math.prod(self.shape) * self.dtype.itemsize
        if promised != total - self.offset:
            raise InputError(
                f"the .npy header promises {promised} bytes ({self.dtype.name}, shape "
                f"{self.shape}), but {total - self.offset} follow it"
            )


def read_header(file: IO[bytes]) -> Header:
    start = file.read(_MOST_HEADER_BYTES)
    # The version, then the length of the text, in two bytes or four.
    text_at = 10 if start[6:7] == b"\x01" else 12
    return _parse(start[: text_at + int.from_bytes(start[8:text_at], "little")])


@lru_cache(maxsize=256)
def _parse(header: bytes) -> Header:
    start = io.BytesIO(header)
    try:
        version = npy.read_magic(start)
        read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        shape, fortran_order, dtype = read(start)
    except Exception:  # the header is Python source, and a damaged one may raise anything
        raise InputError("this is no .npy array: write it with numpy.save") from None
    if dtype.kind not in "biufc":
        raise InputError(f"the .npy array must hold plain numbers, not {dtype.name}")
    extent = math.prod(max(size, 1) for size in shape)
    if len(shape) > _MOST_DIMENSIONS or min(shape, default=0) < 0 or extent >> 48:
        raise InputError("the .npy header gives an impossible shape")
    return Header(tuple(map(int, shape)), fortran_order, dtype, start.tell())


def ends_its_header(buffer: memoryview) -> bool:
    """Whether the line end that closes a header is where the header says."""
    text_at = 10 if bytes(buffer[6:7]) == b"\x01" else 12
    end = text_at + int.from_bytes(buffer[8:text_at], "little")
    return bytes(buffer[end - 1 : end]) == b"\n"


def from_buffer(buffer: memoryview) -> NDArray[Any]:
    """The array in a whole `.npy` file, without a copy."""
    header = read_header(io.BytesIO(buffer[:_MOST_HEADER_BYTES]))
    header.check_length(len(buffer))
    values = np.frombuffer(buffer, header.dtype, offset=header.offset)
    return values.reshape(header.shape, order="F" if header.fortran_order else "C")


@lru_cache(maxsize=256)
def header_bytes(dtype: np.dtype[Any], shape: tuple[int, ...], length: int = 0) -> bytes:
    """A header of at least `length` bytes, so that it can be rewritten once the shape is known."""
    text = repr({"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape})
    size = max(length, -(-(len(text) + 11) // 64) * 64) - 10
    return MAGIC + struct.pack("<BBH", 1, 0, size) + text.ljust(size - 1).encode() + b"\n"


# NumPy warns of old spellings in a header that it can read; that is no news to anyone here.
warnings.filterwarnings("ignore", "Reading `.npy` or `.npz` file required additional")
