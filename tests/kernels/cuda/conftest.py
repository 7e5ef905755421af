import pytest

from tailbite._cuda import register_code, sources


@pytest.fixture(params=["forwards", pytest.param("backwards", marks=pytest.mark.stand_in)])
def _either_order(request, gpu):
    if request.param == "backwards":
        request.getfixturevalue("stand_in").reverse_schedule = True


@pytest.fixture
def least_for_registers(gpu):
    """The fewest blocks that take the register kernels on this GPU."""
    import cupy

    return register_code.fewest_blocks(cupy.cuda.Device(0).attributes["MultiProcessorCount"])


@pytest.fixture
def spoil_kernels(monkeypatch):
    """Replaces some text in the CUDA sources from now on."""

    def spoil(right, wrong):
        real = sources.source_of

        def spoilt(*arguments, **macros):
            return real(*arguments, **macros).replace(right, wrong)

        for module in (sources, register_code):
            monkeypatch.setattr(module, "source_of", spoilt)

    return spoil
