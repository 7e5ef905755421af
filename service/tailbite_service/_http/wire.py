"""Requests' bodies and queries into a task and values; results into bodies."""

import codecs
import math
from functools import lru_cache
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

import numpy as np
from numpy.typing import NDArray

from tailbite import InputError
from tailbite._hosting import Decoded, Task, as_numbers, pack_rows, quote
from tailbite_client._result import reported_backend

from .. import _npy
from .._json.reading import TooDeep, loads
from .._json.writing import dumps
from .answer import Answer
from .problems import Problem

JSON, NPY = "application/json", "application/x-npy"
# curl labels any body as a form unless told otherwise.
_TAKEN_AS_JSON = (JSON, "", "text/plain", "application/x-www-form-urlencoded")
_LONGEST_TEXT = 1 << 20


class Formats(NamedTuple):
    json_in: bool
    json_out: bool
    packed: bool  # a .npy result has eight bits to a byte


@lru_cache(maxsize=64)
def formats_of(*headers: bytes) -> Formats:
    """From the headers Content-Type, Content-Encoding and Accept."""
    content_type, encoding, accepted = (header.decode("latin-1").lower() for header in headers)
    given = content_type.partition(";")[0].strip()
    if given not in (NPY, "application/octet-stream", *_TAKEN_AS_JSON):
        raise Problem(415, f"Content-Type must be {JSON} or {NPY}, not {quote(given)}")
    if encoding not in ("", "identity"):
        raise _compressed(f"Content-Encoding {quote(encoding)}")
    return Formats(given in _TAKEN_AS_JSON, NPY not in accepted, "bits=packed" in accepted)


def _compressed(how: str) -> Problem:
    return Problem(
        415,
        f"this server takes no compressed body ({how}): send it as it is. "
        f"int8 values in a .npy body are the smallest form",
        {"Accept-Encoding": "identity"},
    )


def is_json(body: memoryview, formats: Formats) -> bool:
    return formats.json_in and body[: len(_npy.MAGIC)] != _npy.MAGIC


def parse(
    body: memoryview, query: bytes, formats: Formats, field: str, depth: int
) -> tuple[Task, NDArray[Any]]:
    """`field` names the values in a JSON body."""
    if bytes(body[:3]) == b"\x1f\x8b\x08":
        raise _compressed("gzip")
    if not is_json(body, formats):
        return _task_of_query(query), as_numbers(_read_npy(body), field)
    fields, in_query = _read_json(body, field, depth), _read_query(query)
    if twice := fields.keys() & in_query.keys():
        raise Problem(422, f"{quote(min(twice))} is given in both the query and the body")
    if field not in fields:
        raise Problem(422, f'the body needs "{field}": one block, or a list of blocks')
    values, options = fields.pop(field), fields | in_query
    if any(isinstance(value, str) and len(value) > _LONGEST_TEXT for value in options.values()):
        raise Problem(422, f"an option may be {_LONGEST_TEXT} characters long")
    is_plain = all(type(value) in (str, int) for value in options.values())
    task = _task_of_items(*options.items()) if is_plain and len(body) < 1 << 14 else _task(options)
    return task, as_numbers(_without_text(values, field), field)


def _read_npy(body: memoryview) -> NDArray[Any]:
    try:
        return _npy.from_buffer(body)
    except InputError as error:
        if body[: len(_npy.MAGIC)] != _npy.MAGIC or _npy.ends_its_header(body):
            raise
        hint = "with curl, send the file by --data-binary, since -d drops some of its bytes"
        raise InputError(f"the .npy body is damaged: {hint}") from error


def _read_json(body: memoryview, field: str, depth: int) -> dict[str, Any]:
    try:
        fields = loads(body[3:] if bytes(body[:3]) == codecs.BOM_UTF8 else body, field, depth)
    except TooDeep:
        raise Problem(
            422, f"the JSON nests deeper than this server's max_json_depth of {depth}"
        ) from None
    except InputError:
        raise
    except ValueError as error:
        raise Problem(400, f"the body is not UTF-8 JSON: {error}") from None
    if not isinstance(fields, dict):
        raise Problem(422, f'the body must be an object: {{"code": "wimax", "{field}": [...]}}')
    return fields


def _without_text(values: Any, field: str) -> Any:
    """NumPy would give every number beside a string that string's whole length."""
    pending = [[values]]
    while pending:
        items = pending.pop()
        kinds = set(map(type, items))
        if str in kinds:
            text = next(item for item in items if isinstance(item, str))
            raise Problem(422, f"{field} must be numbers, but they hold the text {quote(text)}")
        if list in kinds:
            pending += [item for item in items if isinstance(item, list)]
    return values


def _read_query(query: bytes) -> dict[str, str]:
    fields: dict[str, str] = {}
    for name, value in parse_qsl(query.decode(errors="replace"), keep_blank_values=True):
        if name in fields and name != "crc_masks":
            raise Problem(422, f"the query gives {quote(name)} twice")
        fields[name] = f"{fields[name]},{value}" if name in fields else value
    return fields


@lru_cache(maxsize=64)
def _task_of_query(query: bytes) -> Task:
    return _task(_read_query(query))


@lru_cache(maxsize=64)
def _task_of_items(*items: tuple[str, Any]) -> Task:
    return _task(dict(items))


def _task(fields: dict[str, Any]) -> Task:
    if "code" not in fields:
        raise Problem(422, 'give "code": a preset from /v1/codes, or generators such as "171,133"')
    return Task(fields.pop("code"), fields)


def _as_npy(dtype: np.dtype[Any], shape: tuple[int, ...]) -> tuple[memoryview, NDArray[Any]]:
    """A body, and the flat array inside it that is still to be filled."""
    header = _npy.header_bytes(dtype, shape)
    body = np.empty(len(header) + dtype.itemsize * math.prod(shape), np.uint8)
    body.data[: len(header)] = header
    return body.data, body[len(header) :].view(dtype)


@lru_cache(maxsize=64)
def _record(*fields: Any) -> np.dtype[Any]:
    return np.dtype(list(fields))


def _joined(parts: list[NDArray[Any]], leading: tuple[int, ...]) -> Any:
    """One field of the whole batch, in the input's shape; a scalar for a single block."""
    whole = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return whole.reshape(leading + whole.shape[1:])[()]


def _as_json(fields: dict[str, Any], headers: dict[str, str], doubts: list[str]) -> Answer:
    return Answer(dumps(fields | {"warnings": doubts} if doubts else fields), JSON, headers, doubts)


def render_result(
    decoded: list[Decoded], leading: tuple[int, ...], formats: Formats, doubts: list[str]
) -> Answer:
    backend = reported_backend(part.backend for part in decoded)
    headers, parts = {"X-Tailbite-Backend": backend}, [part.fields for part in decoded]
    if formats.json_out:
        fields = {name: _joined([part[name] for part in parts], leading) for name in parts[0]}
        return _as_json({**fields, "backend": backend}, headers, doubts)
    if formats.packed:
        headers["X-Tailbite-Packed-Bits"] = str(parts[0]["bits"].shape[1])
        parts = [part | {"bits": pack_rows(part["bits"])} for part in parts]
    record = _record(*((name, array.dtype, array.shape[1:]) for name, array in parts[0].items()))
    body, records = _as_npy(record, leading)
    for part in parts:
        for name, array in part.items():
            records[name][: len(array)] = array
        records = records[len(part["bits"]) :]
    return Answer([body], NPY, headers, doubts)


def render_coded(coded: NDArray[np.uint8], as_json: bool, doubts: list[str]) -> Answer:
    if as_json:
        return _as_json({"coded": coded}, {}, doubts)
    body, values = _as_npy(coded.dtype, coded.shape)
    values[:] = coded.ravel()
    return Answer([body], NPY, {}, doubts)
