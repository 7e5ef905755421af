"""The public face of decoding."""

from collections.abc import Iterable
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ._code import Code
from ._coding.input_warnings import scheme_warnings
from ._coding.keywords import Options, lists_options
from ._coding.options import read_options
from ._coding.scheme import resolve
from ._engine.pipeline import Pipeline
from ._engine.selection import Engine
from ._engine.small_batches import decode_if_known
from ._errors import warn
from ._result import Result, reshape_in_place
from ._work import BadKernel, Control


@lists_options
class Decoder:
    """An exact maximum-likelihood decoder for one code and set of options.

    It can be reused, for any block length, shared among threads, and pickled.

    Args:
        code: A preset's name, octal generators such as "171,133", or a `Code`.
        backend: Under "auto", GPUs share long work with the CPU. "cuda" never takes the CPU.
        threads: Host threads for one batch; by default all allowed cores.
        devices: The GPUs that share a batch; by default all visible ones.

    Examples:
        >>> decoder = Decoder("13,14", input_format="hard")
        >>> decoder.decode([0, 1, 0, 0, 0, 1, 0, 1, 1, 0, 0, 1, 1, 0, 0, 0]).bits
        array([0, 0, 1, 0, 0, 1, 1, 1], dtype=uint8)
    """

    def __init__(
        self,
        code: str | Code,
        *,
        backend: str = "auto",
        threads: int | None = None,
        devices: Iterable[int] | None = None,
        **options: Unpack[Options],
    ) -> None:
        given = read_options(options)
        scheme, engine = resolve(code, given), Engine(backend, threads, devices)
        self._scheme, self._pipeline = scheme, Pipeline(scheme, engine)
        self._may_use_cpu = backend != "cuda"
        settings = {"backend": backend, "threads": threads, "devices": engine.devices}
        self._arguments = code, settings | given
        warn(scheme_warnings(scheme))

    def __getstate__(self) -> tuple[str | Code, dict[str, Any]]:
        return self._arguments

    def __setstate__(self, state: tuple[str | Code, dict[str, Any]]) -> None:
        """Start anew from the arguments: this may be another machine."""
        code, keywords = state
        Decoder.__init__(self, code, **keywords)

    @property
    def code(self) -> Code:
        """The generators and the constraint length."""
        return self._scheme.code

    @property
    def backend(self) -> str:
        """Where it can decode: "cuda" or "cpu". `Result.backend` tells where a batch went."""
        return self._pipeline.engine.backend

    @property
    def threads(self) -> int:
        """The most host threads that one batch takes."""
        return self._pipeline.engine.threads

    def decode(self, llrs: ArrayLike, *, on_device: bool = False) -> Result:
        """Decode `[..., N]` received values: an array, nested lists, or any array on a GPU.

        With `on_device`, the result's arrays are CuPy's, on the GPU that holds the input.
        """
        if type(llrs) is np.ndarray and self._may_use_cpu and not on_device:
            known = decode_if_known(self._scheme, llrs)
            if known is not None:
                return known
        try:
            batch = self._pipeline.accept(llrs)
            if batch.warnings:
                warn(batch.warnings)
            result = self._pipeline.run(batch.plan, batch.received, Control(), 0, on_device)
        except BadKernel:
            if on_device or not self._pipeline.engine.may_fall_back:
                raise
            # The GPU is now disabled, so this time the array is copied to the host.
            return self.decode(llrs)
        reshape_in_place(result, batch.leading)
        return result

    def __repr__(self) -> str:
        return f'<Decoder "{self.code}" on {self.backend}>'


@lists_options
def decode(
    llrs: ArrayLike,
    code: str | Code,
    *,
    on_device: bool = False,
    backend: str = "auto",
    threads: int | None = None,
    devices: Iterable[int] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Decode `[..., N]` received values to their maximum-likelihood codewords.

    It takes the same arguments as `Decoder`, which is quicker for many small calls.

    Examples:
        >>> result = decode([-9, -7, -8, 6, 2, -7, 9, 8], "7,5")
        >>> result.bits, float(result.metric)
        (array([1, 0, 0, 0], dtype=uint8), 2.0)
    """
    decoder = Decoder(code, backend=backend, threads=threads, devices=devices, **options)
    return decoder.decode(llrs, on_device=on_device)
