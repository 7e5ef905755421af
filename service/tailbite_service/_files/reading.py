"""Telling what kind of file this is, and handing it to its reader."""

import io
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from tailbite import InputError

from .. import _npy
from . import binary, containers, text
from .source import Expectation, Source

KINDS = ("npy", "npz", "mat", "json", "text", "hex", *binary.RAW_TYPES)

_BY_MAGIC = {_npy.MAGIC: "npy", b"PK\x03\x04": "npz", b"MATLAB 5.0 MAT": "mat"}
_BY_MAGIC |= {b"MATLAB 7.3 MAT": "mat", b"\x89HDF": "mat"}
_BY_SUFFIX = {
    **{f".{kind}": kind for kind in ("npy", "npz", "hex", *binary.RAW_TYPES)},
    **{".f32": "float32", ".f64": "float64", ".i16": "int16", ".s16": "int16"},
    **{".i8": "int8", ".s8": "int8", ".u8": "uint8"},
}
_COMPLEX_SUFFIXES = (".cf32", ".fc32", ".cfile", ".cs16", ".sc16", ".cs8", ".cu8")


@contextmanager
def open_blocks(path: str, kind: str | None, expected: Expectation) -> Iterator[Source]:
    """The blocks of a file, or of standard input for "-"."""
    if not kind and path.lower().endswith(_COMPLEX_SUFFIXES):
        raise InputError("its name says complex samples: demodulate first, to a value a coded bit")
    with ExitStack() as stack:
        file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        if kind not in binary.RAW_TYPES and not (file.seekable() and file.tell() == 0):
            # All but raw streams need to be read twice, or out of order.
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(file, copy)
            (file := copy).seek(0)
        kind = kind or _detect(file, Path(path).suffix.lower())
        if expected.skip_columns and kind != "text":
            raise InputError("--skip-columns is for text tables")
        yield _read(file, kind, expected)


def _detect(file: BinaryIO, suffix: str) -> str:
    start = file.read(1 << 12)
    file.seek(0)
    for magic, kind in _BY_MAGIC.items():
        if start.startswith(magic):
            return kind
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    if not text.is_text(start):
        if suffix == ".mat":
            return "mat"
        raise InputError(
            "it is binary, with no header that gives its type. For a raw stream, give --from "
            + ", ".join(binary.RAW_TYPES)
        )
    is_json = text.decode(start).lstrip().startswith("{") or suffix in (".json", ".jsonl")
    return "json" if is_json or "".join(text.decode(start).split()).startswith("[[") else "text"


def _read(file: BinaryIO, kind: str, expected: Expectation) -> Source:
    if kind in binary.RAW_TYPES:
        return binary.read_raw(file, kind, expected)
    if kind == "npy":
        return binary.read_npy(file, file.seek(0, io.SEEK_END), expected)
    if kind == "npz":
        return containers.read_npz(file, expected)
    if kind == "mat":
        return containers.read_mat(file, expected)
    content = text.decode(file.read())
    if kind == "json":
        return containers.read_json(content, expected)
    return text.read_hex(content, expected) if kind == "hex" else text.read_table(content, expected)
