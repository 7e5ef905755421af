"""Which coded bits are sent, and in what order: puncturing, layout and LTE rate matching."""

import bisect

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError, OptionError
from .options import MAX_VALUES
from .scheme import Scheme

# States × steps. It bounds one block's Δ table, which phase two holds whole.
MAX_TRELLIS = 1 << 26

# TS 36.212, table 5.1.4-2: the column numbers, bit-reversed, odd columns first.
_LTE_COLUMNS = [int(f"{column ^ 16:05b}"[::-1], 2) for column in range(32)]


def sent_count(scheme: Scheme, steps: int) -> int:
    """Coded bits of a block of `steps` bits that survive puncturing."""
    pattern = scheme.puncture or "1"
    periods, rest = divmod(steps * scheme.code.n, len(pattern))
    return periods * pattern.count("1") + pattern.count("1", 0, rest)


def sent_order(scheme: Scheme, steps: int) -> NDArray[np.intp]:
    """The interleaved position of each sent bit. Rate matching repeats this order cyclically."""
    positions = np.arange(steps * scheme.code.n)
    if scheme.rate_matching:
        table = np.arange(-(-steps % 32), steps).reshape(-1, 32)
        column_wise = table[:, _LTE_COLUMNS].T.ravel()
        stream = 3 * column_wise[column_wise >= 0]
        return np.roll(
            np.concatenate([stream, stream + 1, stream + 2]), -scheme.rate_matching_offset
        )
    if scheme.layout == "streams":
        positions = positions.reshape(steps, -1).T.ravel()
    if scheme.puncture:
        sent = np.frombuffer(scheme.puncture.encode(), np.uint8) == ord("1")
        positions = positions[sent[positions % len(sent)]]
    return positions


def check_steps(scheme: Scheme, steps: int) -> None:
    """Refuse a block length that the code cannot have, or that is too large to decode."""
    code = scheme.code
    memory = code.constraint_length - 1
    if steps < memory:
        raise InputError(
            f"a block of {steps} bits is too short: tail-biting with K={memory + 1} "
            f"needs at least {memory}"
        )
    if steps <= scheme.crc_degree:
        raise InputError(
            f"a block of {steps} bits leaves no room for a message before its "
            f"{scheme.crc_degree} CRC bits"
        )
    longest = min(MAX_TRELLIS // code.states, MAX_VALUES // code.n)
    if steps > longest:
        raise InputError(
            f"a block of {steps} bits is too long: this code allows {longest}. "
            f"If these are many blocks, give them as rows"
        )


def infer_steps(scheme: Scheme, received: int) -> int:
    """The block length L, from the number of values in a block."""
    if not 0 < received <= MAX_VALUES:
        raise InputError(
            f"a block holds 1 to {MAX_VALUES} values, not {received}; give one block a row"
        )
    if scheme.coded_length not in (None, received):
        raise InputError(f"a block has {received} values, but coded_length={scheme.coded_length}")
    steps = scheme.block_length
    if scheme.rate_matching:
        if steps is None:
            raise OptionError(
                "rate matching hides the block length: give block_length, CRC included"
            )
    elif steps is None:
        steps = _unique_steps(scheme, received)
    elif sent_count(scheme, steps) != received:
        raise InputError(
            f"a block has {received} values, but block_length={steps} "
            f"needs {sent_count(scheme, steps)}"
        )
    check_steps(scheme, steps)
    return steps


def _unique_steps(scheme: Scheme, received: int) -> int:
    lengths = range((received + 1) * len(scheme.puncture or "1") + 1)

    def count(steps: int) -> int:
        return sent_count(scheme, steps)

    first = bisect.bisect_left(lengths, received, key=count)
    beyond = bisect.bisect_right(lengths, received, key=count)
    if beyond == first:
        rule = (
            "with this puncturing" if scheme.puncture else f"are multiples of {scheme.code.n} and"
        )
        nearest = [f"{count(steps)} (L={steps})" for steps in (first - 1, first) if count(steps)]
        raise InputError(
            f"a block cannot have {received} values: valid lengths {rule} "
            f"include {' and '.join(nearest)}"
        )
    if beyond > first + 1:
        raise InputError(
            f"with this puncturing, {received} values fit any block length from {first} "
            f"to {beyond - 1}: give block_length"
        )
    return first
