"""A simulation's blocks on a GPU: see `simulate.cu`. Methods that take a stream are tasks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._coding.crc import crc_terms
from .._coding.framing import sent_order
from .._coding.plan import Plan
from .._coding.words import circulation_states, taps_of
from .device import Gpu
from .sources import KERNELS
from .splitting import device_bytes
from .stream import GpuStream
from .structs import CHANNEL, SENDER, TALLY, WARP, filled, inverted_mask, padded_generators

KERNEL_NAMES = KERNELS["simulate.cu"]

_FORMATS = ("llr", "hard", "offset")
_TILE = 128  # values, which a warp makes
# The noise kernel counts a launch's values in 31 bits.
_MOST_VALUES = 1 << 30
_PIECES_AT_ONCE = 4


def _received_type(plan: Plan) -> np.dtype[Any]:
    form = plan.scheme.form
    return np.min_scalar_type(form.highest or 1) if form else np.dtype(np.float32)


def blocks_that_fit(gpu: Gpu, plan: Plan) -> int:
    """In one `DeviceBlocks`, with the memory for decoding them and for the result."""
    dtype = _received_type(plan)
    size = device_bytes(plan, dtype) + plan.received * dtype.itemsize + 2 * plan.length + 32
    return max(min(gpu.budget // (_PIECES_AT_ONCE * size), _MOST_VALUES // plan.received), 1)


class DeviceBlocks:
    def __init__(
        self,
        plan: Plan,
        key: tuple[int, int],
        first_block: int,
        count: int,
        sigma: float,
        quantiser: tuple[float, float, int],
    ) -> None:
        self._plan, self._key, self._first_block, self._count = plan, key, first_block, count
        self._sigma, self._quantiser = sigma, quantiser

    def transmit(self, stream: GpuStream) -> Any:
        """Draw messages, encode them and add noise. Return the received values."""
        plan, scheme, count = self._plan, self._plan.scheme, self._count
        self._draw_blocks(stream)
        received = stream.empty((count, plan.received), _received_type(plan))
        middle, gain, top = self._quantiser
        if scheme.input_format == "llr":
            gain = -1 if scheme.positive else 1
        channel = filled(
            CHANNEL,
            received=received,
            order=stream.table(plan, "order", lambda: sent_order(scheme, plan.length)),
            sigma=self._sigma,
            middle=middle,
            gain=gain,
            top=top,
            length=plan.received,
            period=plan.placement.period,
            format=_FORMATS.index(scheme.input_format),
        )
        skipped = self._first_block * plan.received % _TILE
        stream.launch_warps(
            "add_noise", -(-(skipped + received.size) // _TILE), self._sender, channel
        )
        return received

    def _draw_blocks(self, stream: GpuStream) -> None:
        plan, scheme, count = self._plan, self._plan.scheme, self._count
        # They outlive the task, since the count of errors needs them.
        self._bits = stream.empty((count, -(-plan.length // 32)), np.uint32)
        steps = plan.steps + scheme.extra_tail
        optional: dict[str, Any] = {}
        if scheme.crc:
            terms, base = crc_terms(scheme, plan.length)
            optional["crc_terms"] = stream.table(plan, "crc_terms", lambda: terms)
            optional["crc_base"] = base ^ scheme.crc_masks[0]
        if scheme.is_tail_biting:
            states = circulation_states(taps_of(scheme), plan.length)
            optional["circulation"] = stream.table(plan, "circulation", lambda: states)
        self._sender = filled(
            SENDER,
            **optional,
            bits=self._bits,
            coded=stream.empty((count, -(-steps * scheme.code.n // 32)), np.uint32),
            first_block=self._first_block,
            key=self._key,
            blocks=count,
            length=plan.length,
            message_bits=plan.message_bits,
            steps=steps,
            n=scheme.code.n,
            memory=plan.trellis.memory,
            feedback=taps_of(scheme),
            inverted=inverted_mask(scheme),
            crc_reversed=scheme.crc_reversed,
            generators=padded_generators(scheme),
        )
        stream.launch_warps("draw_blocks", -(-count // WARP), self._sender)

    def count_errors(
        self, stream: GpuStream, decoded: Any, passed: Any, batch_ends: NDArray[np.int64]
    ) -> NDArray[np.int64]:
        """`[batch, count]`, but for the count of blocks. The ends are places among these blocks."""
        counts = stream.zeros((len(batch_ends), 5), np.int64)
        tally = filled(
            TALLY,
            decoded=decoded,
            passed=passed,
            batch_ends=stream.upload(batch_ends, np.int64),
            counts=counts,
            batches=len(batch_ends),
        )
        stream.launch_warps("count_errors", -(-self._count // WARP), self._sender, tally)
        return stream.download(counts)
