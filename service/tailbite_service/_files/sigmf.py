"""SigMF recordings: a raw stream, with its type in a JSON file beside it or in one archive."""

import json
import re
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from tailbite import InputError
from tailbite._hosting import quote

from .binary import read_raw
from .source import Expectation, Source

META, DATA, ARCHIVE = SUFFIXES = ".sigmf-meta", ".sigmf-data", ".sigmf"

_TYPE = re.compile(r"([rc])(f32|f64|[iu](?:8|16|32))(?:_([lb])e)?")


class _Layout(NamedTuple):
    dtype: np.dtype[Any]
    header_bytes: int
    trailing_bytes: int
    dataset: str | None  # a file with another name than the usual


def _layout(meta: bytes) -> _Layout:
    try:
        document = json.loads(meta)
        about, name = document["global"], document["global"]["core:datatype"]
        headers = [int(c.get("core:header_bytes", 0)) for c in document.get("captures", [])]
        trailing, parts = int(about.get("core:trailing_bytes", 0)), _TYPE.fullmatch(name)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"its {META} is no SigMF metadata with a datatype: {error}") from None
    if not parts or not (parts[3] or parts[2].endswith("8")):
        raise InputError(f"its {META} has the unknown core:datatype {quote(name)}")
    if parts[1] == "c":
        raise InputError(
            f"its {META} says complex samples ({name}): demodulate first, to a value a coded bit"
        )
    if about.get("core:num_channels", 1) != 1 or any(headers[1:]):
        raise InputError("it has several channels, or headers between its samples: save one stream")
    dtype = np.dtype(f"{'>' if parts[3] == 'b' else '<'}{parts[2][0]}{int(parts[2][1:]) // 8}")
    return _Layout(dtype, max(sum(headers), 0), max(trailing, 0), about.get("core:dataset"))


def _read(file: IO[bytes], size: int, layout: _Layout, expected: Expectation) -> Source:
    file.seek(layout.header_bytes)
    size = max(size - layout.header_bytes - layout.trailing_bytes, 0)
    return read_raw(file, size, layout.dtype, expected)


def check_real(path: Path) -> None:
    """For a recording whose type the user gives."""
    if (meta := path.with_suffix(META)).exists() and re.search(
        rb'"core:datatype"\s*:\s*"c', text := meta.read_bytes()
    ):
        _layout(text)


@contextmanager
def open_recording(path: Path, expected: Expectation) -> Iterator[Source]:
    if path.suffix.lower() == ARCHIVE:
        with _open_archive(path, expected) as source:
            yield source
        return
    if path.exists() and not path.with_suffix(META).exists():
        raise InputError(f"no {META} beside it gives its type: put that there, or give --from")
    layout = _layout(path.with_suffix(META).read_bytes())
    data = path.with_suffix(DATA)
    if layout.dataset and path.suffix == META:
        data = path.parent / Path(str(layout.dataset)).name
    with data.open("rb") as file:
        yield _read(file, data.stat().st_size, layout, expected)


@contextmanager
def _open_archive(path: Path, expected: Expectation) -> Iterator[Source]:
    try:
        with tarfile.open(path, "r:") as archive:
            found = [[m for m in archive if m.name.endswith(end)] for end in (META, DATA)]
            meta, data = (archive.extractfile(m[0]) if len(m) == 1 else None for m in found)
            if not meta or not data:
                raise InputError("the archive does not hold just one recording: unpack it first")
            yield _read(data, found[1][0].size, _layout(meta.read()), expected)
    except tarfile.TarError as error:
        raise InputError(f"it is no readable SigMF archive: {error}") from None
