"""The kernels against NumPy and against the CPU back end."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tailbite
from support import reference
from support.channel import to_int8, transmit, wimax_blocks
from support.results import assert_same
from tailbite._coding.plan import make_plan
from tailbite._coding.scheme import resolve
from tailbite._engine.selection import Engine
from tailbite._phase_one.backend import Chunk, Control

CUDA = {"backend": "cuda", "devices": [0]}


@pytest.fixture(params=["forwards", "backwards"])
def _either_order(request, gpu):
    if request.param == "backwards":
        request.getfixturevalue("stand_in").reverse_schedule = True


@pytest.mark.parametrize("gain", [1, 200])
@pytest.mark.parametrize("generators", ["171,133", "133,171,165", "23,32", "561,753"])
def test_delta_tables_equal_numpys(engine, generators, gain):
    llrs = to_int8(transmit(np.random.default_rng(0), generators, 21, 30, 0)[1]) * np.int16(gain)
    deltas, metrics = reference.first_pass(llrs, generators)
    plan = make_plan(resolve(generators, {"method": "ea*"}), llrs.shape[1])
    chunk, seen = Chunk(llrs, 0, np.empty((21, 30), np.uint8), np.empty(21)), 0
    for found in Engine(**engine).backend.phase_one(plan, chunk, Control()):
        assert_array_equal(found.deltas, deltas[found.blocks].reshape(len(found.blocks), -1))
        assert_array_equal(found.floors, metrics[found.blocks])
        seen += len(found.blocks)
    assert 5 < seen < 21


def with_known_bits(llrs):
    return np.where(np.abs(llrs) > 1.2, llrs * np.inf, llrs)


@pytest.mark.usefixtures("_either_order")
@pytest.mark.parametrize(
    "form",
    [to_int8, lambda llrs: np.rint(llrs).astype(np.int16), np.float32, with_known_bits],
    ids=["int8", "ties", "float32", "known"],
)
@pytest.mark.parametrize(
    ("generators", "length", "count"),
    [
        ("171,133", 48, 41),
        ("133,171,165", 41, 13),
        ("170,33,165,117", 7, 13),
        ("171,133,165,117,135", 20, 5),
        ("3,1", 33, 9),
        ("23,32", 17, 70),
        ("561,753", 30, 5),
        ("46321,51271", 14, 1),
        ("171,133", 800, 3),
    ],
)
def test_results_equal_the_cpus(generators, length, count, form):
    rng = np.random.default_rng(0)
    llrs = form(transmit(rng, generators, count, length, -3)[1])
    for method in ("auto", "ea*")[: 1 + (length < 100)]:
        options = {"method": method, "count_work": True}
        found = tailbite.decode(llrs, generators, **CUDA, **options)
        assert found.backend == "cuda"
        assert_same(found, tailbite.decode(llrs, generators, backend="cpu", **options))


@pytest.mark.usefixtures("gpu")
@pytest.mark.parametrize("dtype", ["i1", "i2", "i8", "f2", "f4", "f8"])
def test_cupy_arrays_in_any_layout(dtype):
    import cupy

    llrs = wimax_blocks(30, 0).astype(dtype)
    options = {"method": "ea*", "crc": "0x13", "list_size": 4}
    expected = tailbite.decode(llrs, "wimax", backend="cpu", **options)
    for array in (
        cupy.asarray(llrs),
        cupy.asarray(llrs.T.copy()).T,
        cupy.asarray(llrs.repeat(2, axis=1))[:, ::2],
        cupy.asarray(llrs[::-1].copy())[::-1],
    ):
        assert_same(tailbite.decode(array, "wimax", **CUDA, **options), expected)


@pytest.mark.usefixtures("gpu")
def test_cupy_arrays_are_checked_like_any_other():
    import cupy

    bits = reference.encode(np.eye(48, dtype=int), "171,133")
    with pytest.raises(tailbite.InputError, match="input_format"):
        tailbite.decode(cupy.asarray(bits), "wimax", **CUDA)
    hard = tailbite.decode(cupy.asarray(bits > 0), "wimax", input_format="hard", **CUDA)
    assert_array_equal(hard.bits, np.eye(48))
    llrs = bits - 0.5
    assert_array_equal(
        tailbite.decode(cupy.asarray(-llrs), "wimax", backend="cpu").bits, np.eye(48)
    )
    llrs[4, 9] = np.nan
    with pytest.raises(tailbite.InputError, match="block 4, position 9"):
        tailbite.decode(cupy.asarray(llrs), "wimax", **CUDA)
