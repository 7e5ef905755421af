"""MATLAB's `.mat` files, and other HDF5."""

from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from tailbite import InputError
from tailbite._hosting import as_numbers

from .named import arrays_in, choose
from .source import Expectation, Source, from_array


def read_mat(file: IO[bytes], expected: Expectation) -> Source:
    is_hdf5 = file.read(10).startswith((b"MATLAB 7.3", b"\x89HDF"))
    file.seek(0)
    try:
        found = (_read_hdf5 if is_hdf5 else _read_classic)(file, expected)
    except InputError:
        raise
    except Exception as error:  # neither library has one type for a damaged file
        raise InputError(f"it is no readable MATLAB file: {error}") from None
    return from_matrix(as_numbers(found, expected.field), expected)


def from_matrix(array: NDArray[Any], expected: Expectation) -> Source:
    """MATLAB's users keep blocks either way, so the lengths decide where they can."""
    if expected.transpose is None and array.ndim == 2 and min(array.shape) > 1:
        as_columns, as_rows = map(expected.is_valid_length, array.shape)
        if as_columns and as_rows:
            expected.tell("took each row as a block; if blocks are columns, give --transpose")
        elif as_columns:
            expected.tell("took each column as a block")
        expected = expected._replace(transpose=as_columns and not as_rows)
    return from_array(array, expected)


def _is_array(value: Any) -> bool:
    if not isinstance(value, np.ndarray) or value.size < 2:
        return False
    return _is_array(value.flat[0]) if value.dtype.kind == "O" else value.dtype.kind in "biufc"


def _read_classic(file: IO[bytes], expected: Expectation) -> Any:
    from scipy.io import loadmat, whosmat

    def load(names: list[str], **settings: bool) -> dict[str, Any]:
        file.seek(0)
        return loadmat(file, variable_names=names, **settings) if names else {}

    listed = [entry for entry in whosmat(file) if entry[2] != "char"]
    nested = [name for name, _, kind in listed if kind in ("struct", "cell")]
    inner = arrays_in(load(nested, simplify_cells=True), _is_array)
    plain = [name for name, shape, _ in listed if name not in nested and max(shape) > 1]
    name = choose([*plain, *inner], expected)
    if name not in inner:
        return load([name])[name]
    is_cell = getattr(inner[name], "dtype", None) == np.dtype(object)
    return list(inner[name].ravel("F")) if is_cell else inner[name]


def _read_hdf5(file: IO[bytes], expected: Expectation) -> Any:
    import h5py

    def is_array(path: str, item: Any) -> bool:
        if not isinstance(item, h5py.Dataset) or path.startswith("#"):
            return False
        is_text = item.attrs.get("MATLAB_class") == b"char" or item.dtype.kind in "SO"
        return (item.size or 0) > 1 and not is_text

    with h5py.File(file) as root:
        # A visit leaves out links, and further names of one array.
        paths = dict.fromkeys(root)
        root.visit(paths.setdefault)
        item = root[choose([path for path in paths if is_array(path, root.get(path))], expected)]
        if item.dtype.names == ("real", "imag"):
            return np.zeros(1, complex)
        # MATLAB and Octave store their arrays with the dimensions reversed.
        is_reversed = "MATLAB_class" in item.attrs or "OCTAVE_NEW_FORMAT" in item.parent.attrs
        return item[()].T if is_reversed else item[()]
