"""What `tailbite decode` says at its end: the counts, and what may have gone wrong."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tailbite import InputError
from tailbite._hosting import Task, Watch, fields_of
from tailbite_client import RequestError

from .._files.writing import Columns
from .console import say
from .hints import say_doubts

_SAMPLE_BLOCKS = 256
# A file with more rows than this is not taken for one with a block in each column.
_MOST_ROWS = 1 << 13


class Tally:
    """Decodes chunks, and keeps the file's first rows and first columns to try other readings."""

    def __init__(self, decoder_for: Callable[..., Callable[[Any], Any]], task: Task) -> None:
        """`decoder_for` takes changes to the task's options."""
        self._decoder_for, self._decode = decoder_for, decoder_for()
        self._task, self._watch = task, Watch(task)
        self._blocks = self._passed = self._steps = 0
        self._rows: NDArray[Any] = np.empty(0)
        self._columns: list[NDArray[Any]] = []

    def decode(self, chunk: NDArray[Any]) -> Columns:
        result = self._decode(chunk)
        self._watch.see(chunk)
        if not self._blocks:
            self._rows, self._steps = chunk[:_SAMPLE_BLOCKS].copy(), result.bits.shape[1]
        self._blocks += len(chunk)
        if self._blocks <= _MOST_ROWS:
            self._columns.append(chunk[:, :_SAMPLE_BLOCKS].copy())
        self._passed += 0 if result.crc_ok is None else int(result.crc_ok.sum())
        return fields_of(result)

    def report(self, is_transposed: bool) -> None:
        crc_bits = self._task.crc_bits
        verdict = f"; {self._passed} passed the CRC" if crc_bits else ""
        say(f"decoded {self._blocks} × {self._steps} bits{verdict}")
        say_doubts(self._watch.doubts)
        is_failing = crc_bits and self._passed <= min(self._beyond_chance, 0.5) * self._blocks
        if is_failing and (hint := self._other_sign() or self._other_way_round(is_transposed)):
            say(hint)
        if (is_failing or not crc_bits) and self._fits_like_noise():
            say("the values fit this code no better than noise: try tailbite diagnose on the file")

    def _fits_like_noise(self) -> bool:
        decode = self._decoder_for(list_size=1, margin=False, soft=None, method="auto")
        try:
            return self._task.fits_like_noise(self._rows, lambda rows: decode(rows).metric)
        except (InputError, RequestError):  # the first rows alone may look like bits
            return False

    @property
    def _beyond_chance(self) -> float:
        """A share of passing blocks that noise does not reach."""
        tries = self._task.option("list_size") * len(self._task.option("crc_masks"))
        return min(10 * tries / 2**self._task.crc_bits, 0.9)

    def _passes(self, rows: NDArray[Any]) -> str | None:
        try:
            result = self._decode(rows)
        except (InputError, RequestError):
            return None
        passed = result.crc_ok & result.bits.any(axis=1)  # zeros pass for the wrong reason
        is_telling = passed.mean() > max(self._beyond_chance, self._passed / self._blocks)
        return f"{passed.sum()} of the first {len(passed)}" if is_telling else None

    def _other_sign(self) -> str | None:
        option = self._task.option
        top = {"llr": 0, "hard": 1, "offset": 2 ** option("offset_bits") - 1}[
            option("input_format")
        ]
        remedy = "invert the values" if top else f"try --positive {1 - option('positive')}"
        return (count := self._passes(top - self._rows.astype(float))) and (
            f"the CRC fails, but passes on the complement of {count}: "
            f"the sign is the opposite, so {remedy}"
        )

    def _other_way_round(self, is_transposed: bool) -> str | None:
        remedy = "leave out --transpose" if is_transposed else "give --transpose"
        if self._blocks <= _MOST_ROWS and (count := self._passes(np.vstack(self._columns).T)):
            return f"with rows and columns exchanged, {count} blocks pass the CRC: {remedy}"
        values, message_bits = self._rows.shape[1], self._steps - self._task.crc_bits
        if values < message_bits:
            return (
                f"no block of {values} values can vouch for {message_bits} message bits. "
                f"If the blocks run the other way, {remedy}"
            )
        return None
