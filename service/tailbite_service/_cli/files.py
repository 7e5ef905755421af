"""`tailbite decode` and `tailbite encode`."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer
from numpy.typing import NDArray
from rich.progress import MofNCompleteColumn, Progress

import tailbite
from tailbite import InputError, OptionError
from tailbite._hosting import Action, Task, fields_of, quote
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
    """The arguments that `decode` and `encode` share."""

    file: _File
    code: flags.Code
    output: _Output = None
    kind: _From = None
    output_kind: _To = None
    key: _Key = None
    transpose: _Transpose = None
    skip_columns: _Skip = None
    url: _Url = None

    @property
    def name(self) -> str:
        return "standard input" if self.file == "-" else self.file

    def expect(self, task: Task, action: Action) -> Expectation:
        if action == "encode":
            field, are_bits, length_flag = "bits", True, "--block-length"
        else:
            field, are_bits = "llrs", task.option("input_format") == "hard"
            length_flag = "--coded-length"
            if not task.option("rate_matching"):
                length_flag = "--block-length or --coded-length"
        return Expectation(
            field,
            are_bits,
            task.row_length(action),
            length_flag,
            partial(task.fits, action),
            self.key,
            self.transpose,
            self.skip_columns,
            lambda choice: say(f"{self.name}: {choice}"),
        )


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
    if output and output.is_file() and os.path.exists(files.file) and output.samefile(files.file):
        raise OptionError("the output would replace the input: give it another name")
    try:
        with (
            reading.open_blocks(files.file, files.kind, expected) as source,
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

    def __init__(self, decode: Callable[[NDArray[Any]], Any], task: Task) -> None:
        self._decode, self._task = decode, task
        self.blocks = self.passed = self.steps = 0
        self.sample: NDArray[Any] = np.empty(0)

    def decode(self, chunk: NDArray[Any]) -> writing.Columns:
        result = self._decode(chunk)
        if not self.blocks:
            self.sample, self.steps = chunk[:_SIGN_SAMPLE].astype(np.float64), result.bits.shape[1]
        self.blocks += len(chunk)
        self.passed += 0 if result.crc_ok is None else int(result.crc_ok.sum())
        return fields_of(result)

    def report(self) -> None:
        option, crc_bits = self._task.option, self._task.crc_bits
        verdict = f"; {self.passed} passed the CRC" if crc_bits else ""
        say(f"decoded {self.blocks} × {self.steps} bits{verdict}")
        if not crc_bits or self.passed:
            return
        top = {"llr": 0, "hard": 1, "offset": 255}[option("input_format")]
        passed = self._decode(top - self.sample).crc_ok
        by_chance = option("list_size") * len(option("crc_masks")) / 2**crc_bits
        if passed.mean() > min(10 * by_chance, 0.9):
            remedy = "invert the values" if top else f"try --positive {1 - option('positive')}"
            say(
                f"the CRC fails on every block, but passes on the complement of {passed.sum()} "
                f"of the first {len(passed)}: the sign is the opposite, so {remedy}"
            )


@flags.with_group("files", _Files)
@flags.with_options("decode")
def decode(
    files: _Files,
    backend: flags.Backend = "auto",
    threads: flags.Threads = None,
    devices: flags.Devices = None,
    **options: Any,
) -> None:
    """Decode a file of received values, a block a row."""
    code, options = files.code, flags.given(options)
    task = Task(code, options)
    with ExitStack() as stack:
        if files.url:
            client = stack.enter_context(Client(files.url))
            tally = _Tally(lambda chunk: client.decode(chunk, code, **options), task)
        else:
            where: dict[str, Any] = {"backend": backend, "threads": threads}
            decoder = tailbite.Decoder(code, devices=flags.device_list(devices), **where, **options)
            tally = _Tally(decoder.decode, task)
        _convert(files, files.expect(task, "decode"), tally.decode)
        tally.report()


@flags.with_group("files", _Files)
@flags.with_options("encode")
def encode(files: _Files, **options: Any) -> None:
    """Encode a file of messages, one a row. With a CRC, it is appended."""
    code, options = files.code, flags.given(options)
    expected = files.expect(Task(code, options), "encode")
    with ExitStack() as stack:
        encoder = stack.enter_context(Client(files.url)).encode if files.url else tailbite.encode
        _convert(files, expected, lambda chunk: {"coded": encoder(chunk, code, **options)})
