"""One call's array on its way: cut into chunks, sent as `.npy`, and put together again."""

import json
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields
from typing import Any
from urllib.parse import urlencode

import httpx
import numpy as np
from numpy.typing import NDArray

from ._errors import RequestError
from ._exchange import Exchange, not_tailbite, send
from ._npy import Body, header_for, read_array
from ._result import Result, reported_backend

Progress = Callable[[int, int], object]

_NPY = "application/x-npy"
_ANSWER = f"{_NPY}; bits=packed"
# Proxies refuse long URLs, so options beyond this go in a JSON body.
_LONGEST_QUERY = 4000
_RESULT_FIELDS = {entry.name for entry in fields(Result)}


def _plain(value: Any) -> Any:
    """A value as JSON can carry it."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(value) if isinstance(value, Iterable) else str(value)


def _as_text(name: str, value: Any) -> str:
    if isinstance(value, Iterable) and not isinstance(value, str):
        items = np.ravel(_plain(value)).tolist()
        return "".join(map(_flag, items)) if name == "puncture" else ",".join(map(str, items))
    return str(value)


def _flag(item: Any) -> str:
    return str(int(item) if item in (0, 1) else item)


def _as_rows(values: Any) -> tuple[NDArray[Any] | None, tuple[int, ...]]:
    """The values as a table and their leading shape; None for what the server must look at."""
    if np.ma.is_masked(values):
        raise RequestError("the values hold masked entries: use .filled(0) to mark them unknown")
    try:
        array = np.asarray(values.get() if type(values).__module__ == "cupy" else values)
    except ValueError:
        return None, ()
    if array.dtype.kind not in "biufc" or not array.ndim:
        return None, ()
    if array.shape == (0,):
        return array.reshape(0, 0), (0,)
    return array.reshape(math.prod(array.shape[:-1]), array.shape[-1]), array.shape[:-1]


class Transfer:
    def __init__(self, route: str, values: Any, code: Any, options: dict[str, Any]) -> None:
        self._route, self._field = f"v1/{route}", "llrs" if route == "decode" else "bits"
        # A tailbite.Code prints as its generators.
        length = getattr(code, "constraint_length", None)
        self._options = {"code": str(code), "constraint_length": length, **options}
        self._query = {
            name: _as_text(name, value)
            for name, value in self._options.items()
            if value is not None or name in options
        }
        self._values = values
        self._rows, self._leading = _as_rows(values)
        is_long = 3 * sum(map(len, self._query.values())) > _LONGEST_QUERY
        self._as_json = is_long or self._rows is None
        self.blocks = 1 if self._rows is None else len(self._rows)
        self.done = 0
        self._step = self.blocks
        self._answer: dict[str, NDArray[Any]] = {}
        self._backends: set[str] = set()
        self._lock = threading.Lock()

    @property
    def size(self) -> int:
        """Bytes to send."""
        if self._rows is None:
            return 0
        return self._rows.size * (24 if self._as_json else self._rows.itemsize)

    def chunks(self, most_bytes: int) -> Iterator[range]:
        # A small block's result is larger than the block.
        per_block = max(self.size // max(self.blocks, 1), 64)
        self._step, start = max(1, most_bytes // per_block), 0
        while start < max(self.blocks, 1):
            blocks = range(start, min(start + self._step, self.blocks))
            start += max(len(blocks), 1)
            yield blocks

    def exchange(
        self, build: Callable[..., httpx.Request], blocks: range, retries: int
    ) -> Exchange[None]:
        try:
            response = yield from send(self._request(build, blocks), retries, blocks.start)
        except RequestError as error:
            # A proxy's limit, or the size of the result, shows only when it is met.
            if error.status != 413 or len(blocks) < 2:
                raise
            half = len(blocks) // 2
            self._step = min(self._step, half)
            yield from self.exchange(build, blocks[:half], retries)
            yield from self.exchange(build, blocks[half:], retries)
        else:
            self._store(response, blocks)

    def _request(self, build: Callable[..., httpx.Request], blocks: range) -> httpx.Request:
        rows = self._values if self._rows is None else self._rows[blocks.start : blocks.stop]
        if self._as_json:
            text = json.dumps({**self._options, self._field: rows}, default=_plain)
            headers = {"Content-Type": "application/json", "Accept": _ANSWER}
            return build("POST", self._route, content=text, headers=headers)
        rows = np.ascontiguousarray(rows)
        header = header_for(rows.dtype, rows.shape)
        length = len(header) + rows.nbytes
        headers = {"Content-Type": _NPY, "Accept": _ANSWER, "Content-Length": str(length)}
        request = build("POST", f"{self._route}?{urlencode(self._query)}", headers=headers)
        request.stream = Body(header, rows.reshape(-1).view(np.uint8).data)
        return request

    def _store(self, response: httpx.Response, blocks: range) -> None:
        try:
            array = read_array(response.content)
        except ValueError:
            raise not_tailbite(response) from None
        if self._rows is None:
            array = array[None]
        if len(array) != len(blocks):
            raise not_tailbite(response)
        # Fields that a later server adds are left out.
        names = [name for name in array.dtype.names or () if name in _RESULT_FIELDS]
        parts = {name: array[name] for name in names} or {"coded": array}
        if length := response.headers.get("x-tailbite-packed-bits"):
            count, width = parts["bits"].shape
            parts["bits"] = np.unpackbits(parts["bits"]).reshape(count, 8 * width)[:, : int(length)]
        with self._lock:
            for name, part in parts.items():
                if name not in self._answer:
                    self._answer[name] = np.empty((self.blocks, *part.shape[1:]), part.dtype)
        for name, part in parts.items():
            self._answer[name][blocks.start : blocks.stop] = part
        with self._lock:
            self._backends.add(response.headers.get("x-tailbite-backend", "cpu"))
            self.done += len(blocks)

    def _shaped(self, array: NDArray[Any]) -> Any:
        if self._rows is None or not self._leading:
            return array[0]
        return array.reshape(self._leading + array.shape[1:])

    def coded(self) -> NDArray[np.uint8]:
        return self._shaped(self._answer["coded"])

    def result(self) -> Result:
        parts = {name: self._shaped(array) for name, array in self._answer.items()}
        return Result(**parts, backend=reported_backend(self._backends))
