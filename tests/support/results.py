"""Comparing results."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from tailbite._result import columns

from . import reference


def assert_same(found, expected):
    assert columns(found).keys() == columns(expected).keys()
    for name, array in columns(expected).items():
        assert_array_equal(getattr(found, name), array, name, strict=True)


def assert_exact(result, llrs, least, generators, constraint_length=None):
    actual = reference.metric(llrs, reference.encode(result.bits, generators, constraint_length))
    assert_allclose(result.metric, actual, rtol=1e-12)
    tolerance = 1e-5 * np.abs(llrs).sum(axis=-1) if llrs.dtype.kind == "f" else 0
    assert (actual - least <= tolerance).all()


def to_host(result):
    """A result whose arrays may be CuPy's, with NumPy's."""
    arrays = {k: v.get() if hasattr(v, "get") else v for k, v in columns(result).items()}
    return type(result)(**arrays, backend=result.backend)
