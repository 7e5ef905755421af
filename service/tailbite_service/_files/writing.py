"""Writing results a chunk at a time, so that a file appears only once it is whole."""

import json
import math
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
import orjson
from numpy.typing import NDArray

from tailbite import OptionError

from .. import _npy

KINDS = ("bits", "hex", "csv", "jsonl", "json", "npy", "npz", "mat")

# Fields by name. The first holds the bits.
Columns = dict[str, NDArray[Any]]

_NPY_HEADER_BYTES = 512
_MOST_MAT_BYTES = (1 << 31) - (1 << 10)
# Names that promise a format which is not written.
_OTHER_FORMATS = "h5 hdf5 xls xlsx parquet pkl tsv gz bz2 xz zip bin raw f32 f64 i8 u8 sigmf-data"


@contextmanager
def whole_file(path: Path | None) -> Iterator[IO[bytes]]:
    """A file that replaces `path` if no error occurs; standard output for None."""
    if path is None:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    elif path.exists() and not path.is_file():
        with path.open("wb") as device:
            yield device
    else:
        target = path.resolve()
        partial = target.with_name(f".tailbite-{os.urandom(6).hex()}.part")
        try:
            with partial.open("xb") as file:
                yield file
            if target.exists():
                shutil.copymode(target, partial)
            partial.replace(target)
        except OSError as error:
            if error.filename == str(partial):
                error.filename = str(path)
            raise
        finally:
            if partial.exists():
                partial.unlink()


def kind_for(path: Path | None, tell: Callable[[str], None]) -> str:
    suffix = path.suffix.lower().lstrip(".") if path else ""
    if suffix == "json":
        tell("holds JSON Lines, a document for each block; --to json writes one document")
    if suffix in _OTHER_FORMATS.split():
        tell(f"holds bits as text, whatever its name; --to takes {', '.join(KINDS)}")
    return "jsonl" if suffix in ("json", "ndjson") else suffix if suffix in KINDS else "bits"


def write(file: IO[bytes], kind: str, chunks: Iterator[Columns]) -> None:
    if kind in BINARY:
        if file is not sys.stdout.buffer and file.seekable():
            BINARY[kind](file, chunks)
            return
        with tempfile.TemporaryFile() as whole:
            BINARY[kind](whole, chunks)
            whole.seek(0)
            return shutil.copyfileobj(whole, file)
    first = 0
    for columns in chunks:
        if kind in ("bits", "hex"):
            file.write(_as_lines(columns, kind))
        elif kind == "json":
            records = ",\n".join(_as_table(columns, kind, first))
            file.write((b",\n" if first else b"[\n") + records.encode())
        else:
            file.writelines(f"{line}\n".encode() for line in _as_table(columns, kind, first))
        first += len(_bits_of(columns))
    if kind == "json":
        file.write(b"\n]\n")


def _bits_of(columns: Columns) -> NDArray[np.uint8]:
    return next(iter(columns.values()))


def _digits(bits: NDArray[np.uint8], kind: str) -> NDArray[np.uint8]:
    """`[block, character]`. Hexadecimal has the first bit on top, and zeros after the last."""
    if kind == "bits":
        return bits + np.uint8(ord("0"))
    text = np.frombuffer(np.packbits(bits, axis=1).tobytes().hex().encode(), np.uint8)
    return text.reshape(len(bits), -1)[:, : -(-bits.shape[1] // 4)]


def _as_lines(columns: Columns, kind: str) -> bytes:
    digits = _digits(_bits_of(columns), kind)
    endings = np.full(len(digits), b"\n")
    if "crc_ok" in columns:
        endings = np.where(columns["crc_ok"], b" pass\n", b" fail\n")
    return np.hstack([digits, endings.view(np.uint8).reshape(len(digits), -1)]).tobytes()


def _cells(array: NDArray[Any], kind: str) -> Iterable[Any]:
    if array.ndim == 1:
        return array.tolist()
    # Through their shortest text, or 0.1 would be written as 0.10000000149011612.
    if kind == "csv":
        return (",".join(row.astype(str)) for row in array)
    return (
        orjson.loads(orjson.dumps(row.copy(), None, orjson.OPT_SERIALIZE_NUMPY)) for row in array
    )


def _as_table(columns: Columns, kind: str, first: int) -> Iterator[str]:
    (name, bits), *others = columns.items()
    names = ["block", name, "hex", *(name for name, _ in others)]
    rows = zip(*(_cells(array, kind) for _, array in others), strict=True)
    if kind == "csv" and not first:
        # Soft values come last, a column each.
        soft = (
            [f"soft{place}" for place in range(columns["soft"].shape[1])]
            if "soft" in columns
            else []
        )
        yield ",".join([name for name in names if name != "soft"] + soft)
    digits = zip(_digits(bits, "bits"), _digits(bits, "hex"), strict=True)
    for block, (binary, hexadecimal) in enumerate(digits, first):
        # The prefix keeps a spreadsheet from taking digits such as 12e4 for a number.
        texts = binary.tobytes().decode(), f"0x{hexadecimal.tobytes().decode()}"
        values = [block, *texts, *next(rows, ())]
        if kind == "csv":
            yield ",".join(map(str, values)).lower()
        else:
            finite = (None if value == math.inf else value for value in values)
            yield json.dumps(dict(zip(names, finite, strict=True)))


def _write_npy(file: IO[bytes], chunks: Iterator[Columns]) -> tuple[Any, tuple[int, ...]]:
    """One structured array of the result's fields, or a plain one of coded bits."""
    file.write(bytes(_NPY_HEADER_BYTES))
    blocks = 0
    array: NDArray[Any] = np.empty(0)
    for columns in chunks:
        array = np.ascontiguousarray(_bits_of(columns))
        if len(columns) > 1:
            array = np.empty(len(array), [(k, v.dtype, v.shape[1:]) for k, v in columns.items()])
            for name, values in columns.items():
                array[name] = values
        file.write(array.view(np.uint8).data)
        blocks += len(array)
    file.seek(0)
    shape = blocks, *array.shape[1:]
    file.write(_npy.header_bytes(array.dtype, shape, _NPY_HEADER_BYTES))
    return array.dtype, shape


@contextmanager
def _gathered(chunks: Iterator[Columns]) -> Iterator[Columns]:
    """Each field whole, mapped from a temporary file, for formats that hold one after another."""
    first = next(chunks)
    with tempfile.TemporaryFile() as spool:
        dtype, shape = _write_npy(spool, chain([first], chunks))
        spool.flush()
        whole = np.memmap(spool, dtype, "r", _NPY_HEADER_BYTES, shape)
        yield {name: whole[name] if len(first) > 1 else whole for name in first}


def _write_npz(file: IO[bytes], chunks: Iterator[Columns]) -> None:
    with _gathered(chunks) as fields:
        np.savez(file, **cast(Any, fields))


def _write_mat(file: IO[bytes], chunks: Iterator[Columns]) -> None:
    from scipy.io import savemat

    with _gathered(chunks) as fields:
        if max(array.nbytes for array in fields.values()) > _MOST_MAT_BYTES:
            raise OptionError("a variable of a .mat file holds at most 2 GiB: write .npy or .npz")
        savemat(file, fields, oned_as="column")


BINARY: dict[str, Callable[..., object]] = {
    "npy": _write_npy,
    "npz": _write_npz,
    "mat": _write_mat,
}
