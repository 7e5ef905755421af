"""Arrays as `.npy` bodies, with no more copies than the socket needs."""

import io
from collections.abc import AsyncIterator, Iterator
from functools import lru_cache
from typing import Any

import httpx
import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

_PIECE_BYTES = 1 << 18


class Body(httpx.SyncByteStream, httpx.AsyncByteStream):
    """Sends an array in pieces that stay in the cache, and again on a retry."""

    def __init__(self, header: bytes, data: memoryview) -> None:
        self._header, self._data = header, data

    def __iter__(self) -> Iterator[bytes]:
        yield self._header + self._data[:_PIECE_BYTES]
        for start in range(_PIECE_BYTES, len(self._data), _PIECE_BYTES):
            yield bytes(self._data[start : start + _PIECE_BYTES])

    async def __aiter__(self) -> AsyncIterator[bytes]:
        for piece in self:
            yield piece


@lru_cache(maxsize=64)
def header_for(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    file = io.BytesIO()
    npy.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    return file.getvalue()


@lru_cache(maxsize=64)
def _parse(header: bytes) -> tuple[tuple[int, ...], np.dtype[Any]]:
    file = io.BytesIO(header)
    npy.read_magic(file)
    shape, _, dtype = npy.read_array_header_1_0(file)
    return shape, dtype


def read_array(body: bytes) -> NDArray[Any]:
    """A view of the server's answer. Anything else raises ValueError."""
    offset = 10 + int.from_bytes(body[8:10], "little")
    shape, dtype = _parse(body[:offset])
    return np.frombuffer(body, dtype, offset=offset).reshape(shape)
