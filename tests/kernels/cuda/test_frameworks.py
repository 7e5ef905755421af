"""Real PyTorch and JAX tensors, on the host and on a GPU. Each is tried where it is installed."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tailbite
from support import cuda_stand_in
from support.channel import wimax_blocks
from support.results import assert_same, to_host

# Whole numbers up to 127, which bfloat16 holds exactly. They are enough for the register kernels.
LLRS = wimax_blocks(20_000, 3).astype(np.float32)
# About half a second.
_DELAY_CYCLES = 10**9

pytestmark = pytest.mark.cuda


def assert_right(result):
    assert_same(to_host(result), tailbite.decode(LLRS, "wimax", backend="cpu"))


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture(params=["cpu", "cuda"])
def place(request):
    """Where the tensor is. Neither library runs on the stand-in."""
    if request.param == "cuda" and not cuda_stand_in.has_real_gpu():
        pytest.skip("needs a real GPU")
    return request.param


def decode(tensor, place, **keywords):
    devices = [0] if place == "cuda" else None
    result = tailbite.decode(tensor, "wimax", backend=place, devices=devices, **keywords)
    assert result.backend == place
    return result


def on_device(torch, values, place):
    if place == "cuda" and not torch.cuda.is_available():
        pytest.skip("this PyTorch has no CUDA")
    return torch.from_numpy(values).to(place)


@pytest.mark.parametrize("dtype", ["int8", "float16", "bfloat16", "float32"])
def test_pytorch_types_and_layouts(torch, place, dtype):
    tensor = on_device(torch, LLRS, place).to(getattr(torch, dtype))
    assert_right(decode(tensor, place))
    assert_right(decode(tensor.T.contiguous().T, place))


def test_a_tensor_that_needs_a_gradient(torch, place):
    assert_right(decode(on_device(torch, LLRS, place).requires_grad_(), place))


def test_a_negation_that_pytorch_has_put_off(torch, place):
    negated = on_device(torch, -LLRS, place)
    tensor = torch.complex(negated, negated).conj().imag
    assert tensor.is_neg()
    assert_right(decode(tensor, place))


@pytest.mark.parametrize("place", ["cuda"], indirect=True)
@pytest.mark.parametrize("dtype", ["bfloat16", "float32"])
def test_pytorchs_current_stream_is_waited_for(torch, place, dtype):
    source = on_device(torch, LLRS, place).to(getattr(torch, dtype))
    expected, late = decode(source, place), source.flip(0)
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda._sleep(_DELAY_CYCLES)
        result = decode(late.copy_(source), place, on_device=True)
    assert_right(result)
    assert_array_equal(torch.from_dlpack(result.bits).cpu().numpy(), expected.bits)


@pytest.mark.parametrize("dtype", ["int8", "bfloat16", "float32"])
def test_jax_arrays(place, dtype):
    jax = pytest.importorskip("jax")
    try:
        device = jax.devices(place)[0]
    except RuntimeError:
        pytest.skip("this JAX has no CUDA")
    # The negation is still queued when the decode begins.
    assert_right(decode(-jax.device_put(-LLRS, device).astype(dtype), place))
