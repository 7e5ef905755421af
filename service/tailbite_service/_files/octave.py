"""Octave's default format: text, in which comments give each variable's name, type and shape."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tailbite import InputError
from tailbite._hosting import as_numbers, quote

from .columns import without_index
from .matlab import from_matrix
from .named import arrays_in, choose
from .source import Expectation, Source

_START = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n", re.M)
_FIELD = re.compile(r"^[#%] (\w+): *(\d+) *$", re.M)
_MOST_DEPTH = 64


class _Variable(NamedTuple):
    name: str
    kind: str
    line: int
    fields: dict[str, int]
    words: list[str]

    @property
    def shape(self) -> list[int]:
        if "ndims" in self.fields:
            return [int(word) for word in self.words[: self.fields["ndims"]]]
        return [self.fields.get("rows", 1), self.fields.get("columns", 1)]


def is_octave(content: str) -> bool:
    return bool(_START.search(content, 0, 1000))


def _variables(content: str) -> Iterator[_Variable]:
    before, *parts = _START.split(content)
    line = before.count("\n") + 1
    for name, kind, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        fields = {field: int(number) for field, number in _FIELD.findall(body)}
        yield _Variable(name, kind.strip(), line, fields, re.sub("[#%].*", "", body).split())
        line += body.count("\n") + 2


def _tree(variable: _Variable, rest: Iterator[_Variable], depth: int = 0) -> Any:
    """A struct or a cell is followed by its members."""
    if not variable.kind.endswith(("struct", "cell")):
        return variable
    if depth > _MOST_DEPTH:
        raise InputError(f"line {variable.line}: structs nest deeper than {_MOST_DEPTH}")
    is_cell = variable.kind == "cell"
    count = math.prod(variable.shape) if is_cell else variable.fields.get("length", 0)
    members = [
        (m.name, _tree(m, rest, depth + 1)) for _, m in zip(range(count), rest, strict=False)
    ]
    if len(members) < count:
        raise InputError(f"line {variable.line}: {quote(variable.name)} is cut short")
    if not is_cell:
        return dict(members)
    return members[0][1] if count == 1 else [member for _, member in members]


def _is_array(value: Any) -> bool:
    if isinstance(value, list):
        return bool(value) and all(map(_is_array, value))
    return isinstance(value, _Variable) and "matrix" in value.kind and math.prod(value.shape) > 1


def _values(variable: Any) -> NDArray[Any]:
    if isinstance(variable, list):
        return as_numbers([_values(member).squeeze() for member in variable], "the cell's blocks")
    if variable is None:
        raise InputError("some of its records lack the array")
    where, shape = f"line {variable.line}: {quote(variable.name)}", variable.shape
    if "complex" in variable.kind:
        return np.zeros(1, complex)
    if re.search("sparse|diagonal|permutation", variable.kind):
        raise InputError(f"{where} is a {quote(variable.kind)}: save full() of it")
    words = variable.words[variable.fields.get("ndims", 0) :]
    if len(words) != math.prod(shape):
        raise InputError(f"{where} should have {math.prod(shape)} values, but has {len(words)}")
    values = np.array([word.replace("NA", "nan") for word in words], np.float64)
    # With `ndims`, values come one a line, by columns.
    return values.reshape(shape, order="F" if "ndims" in variable.fields else "C")


def read_octave(content: str, expected: Expectation) -> Source:
    variables = _variables(content)
    try:
        found = arrays_in({entry.name: _tree(entry, variables) for entry in variables}, _is_array)
        variable = found[choose(found, expected)]
        array = as_numbers(_values(variable), expected.field)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"it is no readable Octave file: {str(error)[:200]}") from None
    if expected.skip_columns is not None:
        array = array[..., expected.skip_columns :]
    elif array.ndim == 2 and isinstance(variable, _Variable):
        array = without_index(array, [], variable.line, expected)
    return from_matrix(array, expected)
