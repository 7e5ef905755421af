"""Comparing results."""

from numpy.testing import assert_array_equal

from tailbite._result import columns


def assert_same(found, expected):
    assert columns(found).keys() == columns(expected).keys()
    for name, array in columns(expected).items():
        assert_array_equal(getattr(found, name), array, name, strict=True)
