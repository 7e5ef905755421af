"""A code together with its options, checked against each other."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .._code import Code
from .._errors import CodeError, OptionError, quote
from .._presets import PRESETS
from .options import OPTIONS, read_options

_OF_A_CRC = ("crc_masks", "crc_init", "crc_reversed")


@dataclass(frozen=True)
class Scheme:
    """All that determines an encoding or a decoding, apart from the values."""

    code: Code
    termination: str
    feedback: int | None
    invert: str | None  # None where no output is inverted
    preload: str
    positive: int
    input_format: str
    offset_bits: int
    layout: str
    puncture: str | None
    rate_matching: str | None
    rate_matching_offset: int
    block_length: int | None
    coded_length: int | None
    crc: int | None
    crc_masks: tuple[int, ...]
    crc_init: int
    crc_reversed: bool
    list_size: int
    margin: bool
    soft: str | None
    packed: bool
    method: str
    count_work: bool
    # A preset's coded_length is only a default for encoding: receivers decode any part of it.
    usual_coded_length: int | None
    is_llr_by_default: bool  # the caller did not say what the values are
    is_feedback_a_number: bool  # and so may be octal digits, typed as decimal

    def __hash__(self) -> int:
        """Of a few fields only: a server looks each request's scheme up several times."""
        return hash((self.code.generators, self.block_length, self.crc_masks[0], self.list_size))

    @property
    def levels(self) -> tuple[int, int]:
        """For hard and offset input, a gain and a bias that make a value positive for bit 0."""
        if self.input_format == "hard":
            return -2, 1
        return (-1, 128) if self.offset_bits == 8 else (-2, (1 << self.offset_bits) - 1)

    @property
    def unit(self) -> float:
        """Narrow offset input has its middle between two levels, and so is counted in halves."""
        return 1.0 if self.offset_bits == 8 else 0.5

    @property
    def bites(self) -> bool:
        return self.termination == "tail-biting"

    @property
    def tail(self) -> int:
        """The steps that are sent after a block's bits."""
        return self.code.constraint_length - 1 if self.termination == "zero-tail" else 0

    @cached_property
    def has_rivals(self) -> bool:
        return bool(self.crc or self.margin or self.soft)

    @property
    def crc_degree(self) -> int:
        return self.crc.bit_length() - 1 if self.crc else 0


def resolve(code: str | Code, options: Mapping[str, Any]) -> Scheme:
    """Combine a code, its preset's options if it names one, and the caller's options."""
    given = read_options(options)
    generators, inherited = _look_up(code)
    usual_coded_length = inherited.pop("coded_length", None)
    values = {name: option.default for name, option in OPTIONS.items()} | inherited | given
    if values["crc"] is None:
        values |= {name: OPTIONS[name].default for name in _OF_A_CRC if name not in given}
    length = values.pop("constraint_length")
    if isinstance(generators, str):
        generators = Code(generators, length)
    elif length is not None:
        generators = Code(generators.generators, length)
    if values["puncture"]:
        values["puncture"] = _interleaved(values["puncture"].split(";"), generators.n)
    feedback = values["feedback"]
    values["feedback"] = int(feedback, 8) if isinstance(feedback, str) else feedback
    _check_code(generators, values)
    values["invert"] = values["invert"] if "1" in (values["invert"] or "") else None
    scheme = Scheme(
        generators,
        **values,
        usual_coded_length=usual_coded_length,
        is_llr_by_default="input_format" not in given,
        is_feedback_a_number=isinstance(feedback, int),
    )
    if scheme.offset_bits != 8 and scheme.input_format != "offset":
        raise OptionError('offset_bits needs input_format="offset"')
    _check_framing(scheme)
    _check_crc(scheme)
    return scheme


def _look_up(code: object) -> tuple[str | Code, dict[str, Any]]:
    if isinstance(code, Code):
        return code, {}
    if not isinstance(code, str):
        raise CodeError(
            f'a code is a preset name, octal generators such as "171,133" or a tailbite.Code, '
            f"not {quote(code)}"
        )
    name = code.strip().lower()
    if preset := PRESETS.get(name):
        return preset.code, read_options(preset.options)
    if re.match(r"[(\[]?\s*[0-9]", name):
        return code, {}
    close = difflib.get_close_matches(name[:60], PRESETS, n=1)
    hint = f"did you mean {close[0]}? " if close else ""
    raise CodeError(
        f'unknown code {quote(code)}; {hint}Give octal generators such as "171,133", '
        f"or a preset: {', '.join(PRESETS)}"
    )


def _interleaved(rows: list[str], n: int) -> str:
    if len(rows) not in (1, n):
        raise OptionError(
            f"puncture has {len(rows)} rows, but a matrix needs one for each of the {n} generators"
        )
    return "".join(map("".join, zip(*rows, strict=True)))


def _check_code(code: Code, values: dict[str, Any]) -> None:
    feedback, invert = values["feedback"], values["invert"]
    if feedback is not None and feedback.bit_length() != code.constraint_length:
        raise OptionError(
            f'feedback="{feedback:o}" (octal) has {feedback.bit_length()} bits, but needs '
            f"K={code.constraint_length}: its top bit is the input itself"
        )
    if invert and len(invert) != code.n:
        raise OptionError(
            f"invert needs a digit for each of the {code.n} generators, not {quote(invert)}"
        )
    if values["preload"] != "last" and values["termination"] != "tail-biting":
        raise OptionError('preload is only for termination="tail-biting"')


def _check_framing(scheme: Scheme) -> None:
    if scheme.rate_matching is None:
        if scheme.rate_matching_offset:
            raise OptionError('rate_matching_offset needs rate_matching="lte"')
    elif scheme.code.n != 3:
        raise OptionError(f'rate_matching="lte" needs 3 generators, not {scheme.code.n}')
    elif scheme.puncture or scheme.layout != "interleaved":
        other = "puncture" if scheme.puncture else "layout"
        raise OptionError(
            f"rate_matching fixes which bits are sent and their order, so it excludes {other}; "
            f'for values whose rate matching is already undone, set rate_matching="none"'
        )


def _check_crc(scheme: Scheme) -> None:
    if scheme.crc is None:
        for name in _OF_A_CRC:
            if getattr(scheme, name) != OPTIONS[name].default:
                raise OptionError(f'{name} needs a crc, such as crc="lte16"')
        if scheme.list_size > 1:
            raise OptionError('list_size needs a crc to choose by, such as crc="lte16"')
        return
    for name, value in (("crc_masks", max(scheme.crc_masks)), ("crc_init", scheme.crc_init)):
        if value >> scheme.crc_degree:
            raise OptionError(
                f"{name} holds {value:#x}, which is wider than the {scheme.crc_degree} bits of "
                f"crc={scheme.crc:#x}. A polynomial is written with its top term: 0x11021, "
                f"not 0x1021"
            )
