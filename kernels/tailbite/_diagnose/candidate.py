"""One way to read a capture, and how well it fits."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Candidate:
    """A reading that `diagnose` tried: `decode(blocks, code, **options)`.

    Attributes:
        code: A preset's name, or octal generators.
        options: The caller's own, and those that this reading adds.
        fit: By how many standard deviations its metric lies below that of the same values under
            random signs. Noise gives about 0.
        plausible: Whether noise would hardly fit so well among all the readings tried, and no
            other reading fits clearly better.
        skip_values: The values before the first block, with all rows laid end to end.
        values_per_block: N. The blocks are the rows of so many values, after those.
        ebn0: An estimate in dB, which is too high where most blocks are decoded wrongly.
        blocks: The blocks that were judged.
        crc_passed: Those that passed the CRC; None without one.
        crc_masks: The commonest masks that the blocks imply, with their counts.
        notes: What the data cannot settle.
        block_fits: The fit of each block alone.
        noise_fits: The same for some of the blocks under random signs.
    """

    code: str
    options: Mapping[str, Any]
    fit: float
    plausible: bool
    skip_values: int
    values_per_block: int
    ebn0: float
    blocks: int
    crc_passed: int | None
    crc_masks: Mapping[int, int]
    notes: tuple[str, ...]
    block_fits: NDArray[np.float64] = field(repr=False)
    noise_fits: NDArray[np.float64] = field(repr=False)
