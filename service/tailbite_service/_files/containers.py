"""Files that hold named arrays: `.npz`, MATLAB's `.mat`, and JSON."""

import zipfile
import zlib
from collections.abc import Collection, Iterator
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json

from tailbite import InputError
from tailbite._hosting import as_numbers, describe_options, quote

from .._json.reading import loads
from .binary import read_npy
from .source import Expectation, Source, from_array

_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, NotImplementedError)


def _choose(names: Collection[str], expected: Expectation) -> str:
    usual = [name for name in names if name.lower() in (expected.field, expected.field[:-1])]
    if expected.key is not None:
        usual = [expected.key] if expected.key in names else []
    elif len(names) == 1:
        usual = list(names)
    if len(usual) != 1:
        found = ", ".join(map(quote, names))
        raise InputError(
            f"choose an array with --key; it has {found}" if found else "it has no array"
        )
    return usual[0]


def read_npz(file: BinaryIO, expected: Expectation) -> Source:
    def checked(chunks: Iterator[NDArray[Any]]) -> Iterator[NDArray[Any]]:
        try:
            yield from chunks
        except _ZIP_ERRORS as error:
            raise InputError(f"the .npz archive is damaged: {error}") from None

    try:
        archive = zipfile.ZipFile(file)
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        if not members:
            raise InputError("it is a zip archive with no .npy array; save a spreadsheet as CSV")
        member = members[_choose(members, expected)]
        source = read_npy(archive.open(member), member.file_size, expected)
    except _ZIP_ERRORS as error:
        raise InputError(f"it is no readable .npz archive: {error}") from None
    return source._replace(chunks=checked(source.chunks))


def read_mat(file: BinaryIO, expected: Expectation) -> Source:
    is_hdf5 = file.read(10).startswith((b"MATLAB 7.3", b"\x89HDF"))
    file.seek(0)
    try:
        found = (_read_hdf5 if is_hdf5 else _read_classic)(file, expected)
    except InputError:
        raise
    except Exception as error:  # neither library has one type for a damaged file
        raise InputError(f"it is no readable MATLAB file: {error}") from None
    array = as_numbers(found, expected.field)
    if expected.transpose is None and array.ndim == 2 and min(array.shape) > 1:
        expected = expected._replace(transpose=_has_blocks_in_columns(array, expected))
    return from_array(array, expected)


def _has_blocks_in_columns(array: NDArray[Any], expected: Expectation) -> bool:
    """MATLAB's users keep blocks either way, so the lengths decide where they can."""
    as_columns, as_rows = map(expected.is_valid_length, array.shape)
    if as_columns and as_rows:
        expected.tell("took each row as a block; if blocks are columns, give --transpose")
    elif as_columns:
        expected.tell("took each column as a block")
    return as_columns and not as_rows


def _read_classic(file: BinaryIO, expected: Expectation) -> Any:
    from scipy.io import loadmat, whosmat

    names = [name for name, shape, kind in whosmat(file) if kind != "char" and max(shape) > 1]
    name = _choose(names, expected)
    file.seek(0)
    return loadmat(file, variable_names=[name])[name]


def _read_hdf5(file: BinaryIO, expected: Expectation) -> Any:
    import h5py

    with h5py.File(file) as root:
        names = [
            name
            for name, item in root.items()
            if isinstance(item, h5py.Dataset)
            and item.size > 1
            and item.attrs.get("MATLAB_class") != b"char"
        ]
        item = root[_choose(names, expected)]
        if item.dtype.names == ("real", "imag"):
            return np.zeros(1, complex)
        # MATLAB stores its arrays with their dimensions reversed.
        return item[()].T if "MATLAB_class" in item.attrs else item[()]


def read_json(content: str, expected: Expectation) -> Source:
    lines = {number: line for number, line in enumerate(content.split("\n"), 1) if line.strip()}
    try:
        documents = [_load_json(content.encode(), expected.key or expected.field)]
    except ValueError as error:
        documents = _json_lines(lines, str(error))
    values = [_values_in(document, expected) for document in documents]
    if isinstance(documents[0], dict) and (
        ignored := documents[0].keys() & {"code", *describe_options()}
    ):
        expected.tell(f"ignored its fields {', '.join(sorted(ignored))}: options come from flags")
    array = as_numbers(values if len(values) > 1 else values[0], expected.field)
    return from_array(array, expected, list(lines) if len(values) > 1 and array.ndim == 2 else ())


def _load_json(text: bytes, field: str) -> Any:
    """In pieces where the document's form allows, and otherwise whole."""
    try:
        return loads(memoryview(text), field, most_depth=64)
    except ValueError:
        return from_json(text)


def _json_lines(lines: dict[int, str], fault_as_a_whole: str) -> list[Any]:
    documents: list[Any] = []
    for number, line in lines.items():
        try:
            documents.append(from_json(line))
        except ValueError:
            if documents:
                raise InputError(f"line {number} is not JSON") from None
            break
    if not documents:
        raise InputError(f"it is not JSON: {fault_as_a_whole}")
    return documents


def _values_in(document: Any, expected: Expectation) -> Any:
    if isinstance(document, list) and document and isinstance(document[0], dict):
        return [_values_in(item, expected) for item in document]
    if not isinstance(document, dict):
        return document
    arrays = [name for name, value in document.items() if isinstance(value, list | np.ndarray)]
    return document[_choose(arrays, expected)]
