"""`tailbite decode` and `tailbite encode`."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer
from numpy.typing import NDArray
from rich.progress import MofNCompleteColumn, Progress

import tailbite
from tailbite import InputError, OptionError
from tailbite._coding.encoder import coded_length
from tailbite._coding.framing import infer_steps, sent_count
from tailbite._coding.scheme import Scheme, resolve
from tailbite._errors import quote
from tailbite._result import columns
from tailbite_client import Client, RequestError

from .._files import reading, writing
from .._files.source import Expectation, Source
from . import flags
from .console import say, stderr

_File = Annotated[str, typer.Argument(metavar="FILE", help="The input, or - for standard input.")]
_Output = Annotated[
    Path | None, typer.Option("--output", "-o", help="The output; standard output if not set.")
]
_From = Annotated[
    str | None,
    typer.Option("--from", help=f"{', '.join(reading.KINDS)}; by content or name if not set."),
]
_To = Annotated[
    str | None,
    typer.Option("--to", help=f"{', '.join(writing.KINDS)}; by the output's name, else bits."),
]
_Key = Annotated[str | None, typer.Option(help="The array to take from .npz, .mat or JSON.")]
_Transpose = Annotated[bool | None, typer.Option(help="Blocks are columns, not rows.")]
_Skip = Annotated[int | None, typer.Option(min=0, help="Leading text columns to leave out.")]
_Url = Annotated[str | None, typer.Option(help="Use this server, with TAILBITE_API_KEY if set.")]

_SIGN_SAMPLE = 256


class _Files(NamedTuple):
    path: str
    kind: str | None
    output: Path | None
    output_kind: str | None

    @property
    def name(self) -> str:
        return "standard input" if self.path == "-" else self.path

    def tell(self, choice: str) -> None:
        say(f"{self.name}: {choice}")


def _accepts(check: Callable[[int], object]) -> Callable[[int], bool]:
    def is_valid(length: int) -> bool:
        with suppress(InputError):
            return bool(check(length))
        return False

    return is_valid


def _convert(
    files: _Files, expected: Expectation, work: Callable[[NDArray[Any]], writing.Columns]
) -> None:
    """Read, work and write, a chunk at a time."""
    output = None if str(files.output) == "-" else files.output
    for flag, kind, kinds in (
        ("--from", files.kind, reading.KINDS),
        ("--to", files.output_kind, writing.KINDS),
    ):
        if kind not in (None, *kinds):
            raise OptionError(f"{flag} must be one of {', '.join(kinds)}, not {quote(kind)}")
    if output and output.is_file() and os.path.exists(files.path) and output.samefile(files.path):
        raise OptionError("the output would replace the input: give it another name")
    try:
        with (
            reading.open_blocks(files.path, files.kind, expected) as source,
            writing.whole_file(output) as file,
        ):
            kind = files.output_kind or writing.kind_for(output)
            writing.write(file, kind, _worked(source, work, show=not file.isatty()))
    except (InputError, RequestError) as error:
        raise InputError(f"{files.name}: {error}") from None


def _worked(
    source: Source, work: Callable[[NDArray[Any]], writing.Columns], show: bool
) -> Iterator[writing.Columns]:
    bar = Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=stderr,
        transient=True,
        redirect_stdout=False,
        disable=not (show and stderr.is_terminal),
    )
    with bar:
        task, done = bar.add_task("blocks", total=source.blocks), 0
        for chunk in source.chunks:
            try:
                yield work(chunk)
            except (InputError, RequestError) as error:
                block = done + (error.block or 0)
                line = f"line {source.lines[block]}: " if len(source.lines) else ""
                raise InputError(
                    line + re.sub(r"^block \d+", f"block {block}", str(error))
                ) from None
            done += len(chunk)
            bar.update(task, completed=done)


class _Tally:
    """Decodes chunks, and keeps what the closing line and the hint about signs need."""

    def __init__(self, decode: Callable[[NDArray[Any]], Any], scheme: Scheme) -> None:
        self._decode, self._scheme = decode, scheme
        self.blocks = self.passed = self.steps = 0
        self.sample: NDArray[Any] = np.empty(0)

    def decode(self, chunk: NDArray[Any]) -> writing.Columns:
        result = self._decode(chunk)
        if not self.blocks:
            self.sample, self.steps = chunk[:_SIGN_SAMPLE].astype(np.float64), result.bits.shape[1]
        self.blocks += len(chunk)
        self.passed += 0 if result.crc_ok is None else int(result.crc_ok.sum())
        return columns(result)

    def report(self) -> None:
        scheme = self._scheme
        verdict = f"; {self.passed} passed the CRC" if scheme.crc else ""
        say(f"decoded {self.blocks} × {self.steps} bits{verdict}")
        if not scheme.crc or self.passed:
            return
        top = {"llr": 0, "hard": 1, "offset": 255}[scheme.input_format]
        passed = self._decode(top - self.sample).crc_ok
        by_chance = scheme.list_size * len(scheme.crc_masks) / 2**scheme.crc_degree
        if passed.mean() > min(10 * by_chance, 0.9):
            remedy = "invert the values" if top else f"try --positive {1 - scheme.positive}"
            say(
                f"the CRC fails on every block, but passes on the complement of {passed.sum()} "
                f"of the first {len(passed)}: the sign is the opposite, so {remedy}"
            )


@flags.with_options()
def decode(
    file: _File,
    code: flags.Code,
    output: _Output = None,
    kind: _From = None,
    output_kind: _To = None,
    key: _Key = None,
    transpose: _Transpose = None,
    skip_columns: _Skip = None,
    url: _Url = None,
    backend: flags.Backend = "auto",
    threads: flags.Threads = None,
    devices: flags.Devices = None,
    **options: Any,
) -> None:
    """Decode a file of received values, a block a row."""
    options, files = flags.given(options), _Files(file, kind, output, output_kind)
    scheme = resolve(code, options)
    length = scheme.coded_length
    if scheme.block_length and not scheme.rate_matching:
        length = sent_count(scheme, scheme.block_length)
    expected = Expectation(
        "llrs",
        scheme.input_format == "hard",
        length,
        "--coded-length" if scheme.rate_matching else "--block-length or --coded-length",
        _accepts(partial(infer_steps, scheme)),
        key,
        transpose,
        skip_columns,
        files.tell,
    )
    with ExitStack() as stack:
        if url:
            client = stack.enter_context(Client(url))
            tally = _Tally(lambda chunk: client.decode(chunk, code, **options), scheme)
        else:
            where: dict[str, Any] = {"backend": backend, "threads": threads}
            decoder = tailbite.Decoder(code, devices=flags.device_list(devices), **where, **options)
            tally = _Tally(decoder.decode, scheme)
        _convert(files, expected, tally.decode)
        tally.report()


@flags.with_options("positive", "input_format", "list_size", "margin", "method", "count_work")
def encode(
    file: _File,
    code: flags.Code,
    output: _Output = None,
    kind: _From = None,
    output_kind: _To = None,
    key: _Key = None,
    transpose: _Transpose = None,
    skip_columns: _Skip = None,
    url: _Url = None,
    **options: Any,
) -> None:
    """Encode a file of messages, one a row. With a CRC, it is appended."""
    options, files = flags.given(options), _Files(file, kind, output, output_kind)
    scheme = resolve(code, options)
    expected = Expectation(
        "bits",
        True,
        max(scheme.block_length - scheme.crc_degree, 1) if scheme.block_length else None,
        "--block-length",
        _accepts(partial(coded_length, scheme)),
        key,
        transpose,
        skip_columns,
        files.tell,
    )
    with ExitStack() as stack:
        encoder = stack.enter_context(Client(url)).encode if url else tailbite.encode
        _convert(files, expected, lambda chunk: {"coded": encoder(chunk, code, **options)})
