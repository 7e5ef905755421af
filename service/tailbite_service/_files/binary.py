"""Raw streams and `.npy` files, a chunk at a time."""

import io
import math
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from tailbite import InputError

from .. import _npy
from .source import Expectation, Source, chunk_blocks, count_blocks, from_array

RAW_TYPES = {"float32": "<f4", "float64": "<f8", "int16": "<i2", "int8": "i1", "uint8": "u1"}


def read_raw(file: IO[bytes], kind: str, expected: Expectation) -> Source:
    if expected.length is None:
        raise InputError(f"a raw stream does not say where blocks end: give {expected.length_flag}")
    if expected.transpose:
        raise InputError("a raw stream has no columns to transpose")
    dtype, blocks = np.dtype(RAW_TYPES[kind]), None
    if file.seekable():
        start = file.tell()
        size = file.seek(0, io.SEEK_END) - start
        file.seek(start)
        blocks = _whole_blocks(size, dtype, expected.length)
    return Source(_rows(file, dtype, expected.length), blocks)


def _whole_blocks(size: int, dtype: np.dtype[Any], length: int) -> int:
    if size % dtype.itemsize:
        raise InputError(f"{size} bytes are no whole number of {dtype.name} values")
    return count_blocks(size // dtype.itemsize, length)


def _rows(file: IO[bytes], dtype: np.dtype[Any], length: int) -> Iterator[NDArray[Any]]:
    size = 0
    while data := file.read(chunk_blocks(length) * length * dtype.itemsize):
        size += len(data)
        _whole_blocks(size, dtype, length)
        yield np.frombuffer(data, dtype).reshape(-1, length)
    if not size:
        raise InputError("it holds no values")


def read_npy(file: IO[bytes], size: int, expected: Expectation) -> Source:
    file.seek(0)
    header = _npy.read_header(file)
    header.check_length(size)
    file.seek(header.offset)
    shape, count = header.shape, math.prod(header.shape)
    if not shape or not count:
        raise InputError("it holds no blocks")
    if count == max(shape):
        length = expected.length or count
        return Source(_rows(file, header.dtype, length), count_blocks(count, length))
    length = shape[0] if expected.transpose else shape[-1]
    if header.fortran_order == bool(expected.transpose):
        return Source(_rows(file, header.dtype, length), count // length)
    if len(shape) == 2 and isinstance(file, io.BufferedReader | io.BufferedRandom):
        return Source(_columns(file, header, length, count // length), count // length)
    values = np.frombuffer(file.read(), header.dtype)
    return from_array(values.reshape(shape, order="F" if header.fortran_order else "C"), expected)


def _columns(
    file: IO[bytes], header: _npy.Header, length: int, blocks: int
) -> Iterator[NDArray[Any]]:
    """Blocks that run across the order in which the file is stored."""
    item = header.dtype.itemsize
    for first in range(0, blocks, chunk_blocks(length)):
        chunk = np.empty((length, min(chunk_blocks(length), blocks - first)), header.dtype)
        for position, values in enumerate(chunk):
            file.seek(header.offset + (position * blocks + first) * item)
            values[:] = np.frombuffer(file.read(len(values) * item), header.dtype)
        yield chunk.T
