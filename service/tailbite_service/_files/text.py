"""Text as people save it: any Unicode encoding, any usual separator, titles and headers.

Whatever could be read in two ways is refused with its line. Whatever is left out is reported.
"""

import codecs
import csv
import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tailbite import InputError
from tailbite._hosting import quote

from .columns import counts_columns, numbered_columns, without_index
from .source import CUT_SHORT, Expectation, Source, from_array

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\ufeff": None, "\u200b": None})
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.I | re.A)
_COMMA_NUMBER = re.compile(r"[+-]?\d+(,\d+)?(e[+-]?\d+)?", re.I)
# More values than this on a line are a table's row, even with a comma after them.
_WIDEST_WRAPPED = 32
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    even, odd = data[:200:2].count(0), data[1:200:2].count(0)
    if encoding == "utf-8" and abs(even - odd) > len(data[:200]) / 3:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    # Numbers are ASCII in every code page; any other byte is in a title, or will be named.
    content = data.decode(encoding, errors="replace").translate(_LOOKALIKES)
    return content.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def is_text(start: bytes) -> bool:
    content = decode(start)
    return not re.search(r"[\0-\x08\x0e-\x19]", content) and content.count("\ufffd") < 200


class _Line(NamedTuple):
    number: int
    cells: list[str]


def _numbered(content: str) -> dict[int, str]:
    lines = enumerate(content.split("\n"), 1)
    return {
        number: line
        for number, line in lines
        if line.strip(' \t,;|"[]')
        and not re.match(r"\s*(#(?![A-Z/0]+[!?,;]|[,;\t])|%|//|```)", line)
    }


def _separator(lines: list[str]) -> str | None:
    """The separator of most lines; None for white space."""

    def of(line: str) -> str | None:
        line = line.strip().rstrip(";")
        for mark in ";|\t":
            if mark in line:
                return mark
        words = line.split()
        has_decimal_commas = len(words) > 1 and all(map(_COMMA_NUMBER.fullmatch, words))
        return "," if "," in line and not has_decimal_commas else None

    return Counter(map(of, reversed(lines[-50:]))).most_common(1)[0][0]


def _split(number: int, line: str, separator: str | None) -> _Line:
    line = line.strip(" []").rstrip(" \t,;]")
    if separator is None:
        return _Line(number, [cell.strip('"') for cell in line.split()])
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"line {number}: {error}") from None
    return _Line(number, [cell.strip() for cell in cells])


def _is_heading(cells: list[str], width: int, skipped: int) -> bool:
    """A title or a header, and not a block with a slip in it."""
    cells = cells[skipped:] or cells
    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    if counts_columns(numbers) and (len(numbers) > 3 or cells == ["", *numbers]):
        return True
    if numbers and not any(re.search(r"[^\W\d]", cell) for cell in set(cells) - set(numbers)):
        return False
    return 2 * len(numbers) < len(cells) or (len(cells) != width and len(numbers) < 4)


def _is_short_header(lines: list[_Line], expected: Expectation) -> bool:
    """Whether a first line such as 0,1,2 numbers the columns. So few values may count by chance."""
    if len(lines) < 3 or not counts_columns(names := lines[0].cells):
        return False
    if len(names) == 1 and expected.length:
        fits = [count % expected.length == 0 for count in (len(lines) - 1, len(lines))]
    else:
        fits = [
            bool(expected.transpose) and expected.is_valid_length(len(lines) - n) for n in (1, 0)
        ]
    if fits[0] != fits[1]:
        return fits[0]
    cells = [cell for line in lines[1:100] for cell in line.cells]
    if sum(not re.fullmatch(r"[+-]?\d+", cell) for cell in cells) > 0.9 * len(cells):
        return True
    if len(names) > 1 and any(fits):
        expected.tell(f"took line {lines[0].number} as values; if it is a header, remove it")
    return False


def _unwrapped(lines: list[_Line], texts: dict[int, str], expected: Expectation) -> list[_Line]:
    """A vector that was wrapped over lines, with a comma at each break, as a value a line."""
    open_ended = [texts[line.number].rstrip().endswith(",") for line in lines]
    width, count = len(lines[0].cells), sum(len(line.cells) for line in lines)
    if len(lines) < 2 or not all(open_ended[:-1]) or width in (1, expected.length):
        return lines
    if expected.length and (not open_ended[-1] or count == expected.length):
        expected.tell("joined its lines, which end in commas")
        return [_Line(number, [cell]) for number, cells in lines for cell in cells]
    if not expected.length and (not open_ended[-1] or width <= _WIDEST_WRAPPED):
        expected.tell(
            f"took each line as a block, but the lines end in commas, and may be one block of "
            f"{count} values: to join them, give {expected.length_flag}"
        )
    return lines


def _hint(below: list[str], cell: str, is_first: bool) -> str:
    if re.fullmatch(r"[+-]?\d{1,3}([ .,']\d{3})+([.,]\d*)?", cell):
        return "; save it with no thousands separator"
    are_labels = is_first and not any(map(_NUMBER.fullmatch, below))
    return "; leave out labels with --skip-columns" if are_labels else ""


def _by_names(lines: list[_Line], header: _Line, expected: Expectation) -> list[_Line] | None:
    """The lines with only the header's series of columns, in its order; None without one."""
    places = numbered_columns(header.cells, header.number)
    width = len(header.cells)
    if places is None or not max(places) < len(lines[0].cells) <= width:
        return None
    if places != list(range(width)):
        first, last = (quote(header.cells[places[end]]) for end in (0, -1))
        expected.tell(f"took the columns {first} to {last}, in that order")
    for number, cells in lines:
        if not max(places) < len(cells) <= width:
            raise InputError(f"line {number} has {len(cells)} values, but the header has {width}")
    return [_Line(number, [cells[place] for place in places]) for number, cells in lines]


def _numbers(lines: list[_Line], skipped: int) -> NDArray[np.float64]:
    width = Counter(len(line.cells) for line in lines).most_common(1)[0][0]
    rows, could_be_thousands = [], True
    marks: dict[str, int] = {}
    for number, cells in lines:
        if not all(map(_NUMBER.fullmatch, cells[skipped:])):
            column = next(i for i in range(skipped, len(cells)) if not _NUMBER.fullmatch(cells[i]))
            fault = f"{quote(cells[column])} is not a number" if cells[column] else "it is empty"
            hint = _hint(lines[-1].cells[column : column + 1], cells[column], column == skipped)
            raise InputError(f"line {number}, column {column + 1}: {fault}{hint}")
        if len(cells) != width:
            hint = f".{CUT_SHORT}" * (number == lines[-1].number and len(cells) < width)
            raise InputError(
                f"line {number} has {len(cells)} values, but most lines have {width}{hint}"
            )
        joined = " ".join(cells[skipped:])
        marks |= {mark: number for mark in ".," if mark in joined and mark not in marks}
        if "," in joined and could_be_thousands:
            could_be_thousands = all(_THOUSANDS.fullmatch(c) for c in cells if "," in c)
        rows.append(np.array(joined.replace(",", ".").split(), np.float64))
    if len(marks) == 2:
        raise InputError(
            f"line {marks[',']} has a comma in a number and line {marks['.']} a point: "
            f"save it with one decimal mark and no thousands separator"
        )
    table = np.array(rows)
    if "," in marks and could_be_thousands and (table % 1 == 0).mean() > 0.1:
        raise InputError(
            f"line {marks[',']}: its commas could mark decimals or thousands; "
            f"save it with decimal points and no thousands separator"
        )
    return table


def _has_decimal_commas(lines: list[_Line]) -> bool:
    """Whether what looks like two columns is one."""
    wholes = [line.cells[0] for line in lines]
    is_numbered = wholes[:3] in (["0", "1", "2"], ["1", "2", "3"])
    return not is_numbered and all(_COMMA_NUMBER.fullmatch(",".join(c)) for _, c in lines)


def _bits(cells: list[str]) -> list[str]:
    """Bits may be written with nothing between them, or in groups."""
    is_run = all(re.fullmatch("[01]+", cell) for cell in cells)
    return list("".join(cells)) if is_run else cells


def read_table(content: str, expected: Expectation) -> Source:
    expected.refuse_key("a table")
    texts = _numbered(content)
    if not texts:
        raise InputError("it holds no values")
    separator, skipped = _separator(list(texts.values())), expected.skip_columns or 0
    lines = [_split(number, line, separator) for number, line in texts.items()]
    width, headings = len(lines[-1].cells), 0
    while headings < len(lines) and _is_heading(lines[headings].cells, width, skipped):
        headings += 1
    if not headings and _is_short_header(lines, expected):
        headings = 1
    titles, lines = lines[:headings], lines[headings:]
    for title in titles:
        expected.tell(f"skipped line {title.number}, a title or header")
    if not lines:
        raise InputError("no line of it holds numbers. For hexadecimal bits, give --from hex")
    if separator == "," and not skipped and not expected.transpose:
        lines = _unwrapped(lines, texts, expected)
    if expected.drop_partial and len(lines) > 1 and len(lines[-1].cells) < len(lines[-2].cells):
        expected.tell(f"left out line {lines.pop().number}, which is no whole block")
    is_chosen = expected.skip_columns is not None
    has_two_names = bool(titles) and len(titles[-1].cells) == 2 and not titles[-1].cells[0]
    for title in reversed(titles):
        if not is_chosen and (named := _by_names(lines, title, expected)):
            lines, is_chosen = named, True
    if expected.are_bits:
        lines = [_Line(number, cells[:skipped] + _bits(cells[skipped:])) for number, cells in lines]
    elif separator == "," and not (skipped or has_two_names) and _has_decimal_commas(lines):
        lines = [_Line(number, [",".join(cells)]) for number, cells in lines]
    table: NDArray[Any] = _numbers(lines, skipped)
    if not is_chosen:
        table = without_index(table, titles[-1].cells if titles else [], lines[0].number, expected)
    if table.shape[1] == 1 and expected.length is None:
        raise InputError(
            f"from line {lines[0].number} it has one value a line, which does not say where "
            f"blocks end: give {expected.length_flag}"
        )
    return from_array(table, expected, [line.number for line in lines])


def read_hex(content: str, expected: Expectation) -> Source:
    """A block a line, first bit on top. A known length drops the zeros that pad the last digit."""
    expected.refuse_key("hexadecimal text")
    if not expected.are_bits:
        raise InputError("hexadecimal digits give bits, not LLRs: add --input-format hard")
    rows: list[NDArray[np.uint8]] = []
    texts = _numbered(content)
    for number, line in texts.items():
        digits = re.sub(r"0[xX]|\s", "", line)
        if not re.fullmatch("[0-9a-fA-F]+", digits):
            raise InputError(f"line {number}: {quote(line)} is not hexadecimal")
        bits = np.unpackbits(np.frombuffer(bytes.fromhex(digits + "0" * (len(digits) % 2)), "u1"))
        length = expected.length or (len(rows[0]) if rows else 4 * len(digits))
        if not 0 <= 4 * len(digits) - length < (8 if expected.length else 1) or bits[length:].any():
            raise InputError(f"line {number} has {4 * len(digits)} bits, but a block has {length}")
        rows.append(bits[:length])
    return from_array(np.array(rows), expected, list(texts))
