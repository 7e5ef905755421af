"""`tailbite decode` and `tailbite encode`."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer
from numpy.typing import NDArray
from rich.progress import MofNCompleteColumn, Progress

import tailbite
from tailbite import InputError, OptionError
from tailbite._hosting import Action, Task, pack_rows, quote
from tailbite_client import Client, RequestError

from .._files import reading, writing
from .._files.source import Expectation, Source
from . import flags
from .console import say, stderr
from .hints import Spelled, as_flags, say_doubts
from .tally import Tally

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
_Key = Annotated[str | None, typer.Option(help="The array to take, by name or as group/name.")]
_Transpose = Annotated[bool | None, typer.Option(help="Blocks are columns, not rows.")]
_Skip = Annotated[int | None, typer.Option(min=0, help="Leading text columns to leave out.")]
_Drop = Annotated[
    bool, typer.Option("--drop-partial", help="Leave out a last block that is cut short.")
]
_Url = Annotated[str | None, typer.Option(help="Use this server, with TAILBITE_API_KEY if set.")]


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
    drop_partial: _Drop = False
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
            self.drop_partial,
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
            writing.whole_file(output) as file,
            reading.open_blocks(files.file, files.kind, expected) as source,
        ):
            kind = files.output_kind or writing.kind_for(output, lambda n: say(f"{output} {n}"))
            writing.write(file, kind, _worked(source, expected, work, show=not file.isatty()))
    except (InputError, RequestError) as error:
        raise Spelled(f"{files.name}: {as_flags(str(error))}") from None


def _worked(
    source: Source,
    expected: Expectation,
    work: Callable[[NDArray[Any]], writing.Columns],
    show: bool,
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
                message = line + re.sub(r"^block \d+", f"block {block}", str(error))
                as_rows, as_columns = map(
                    expected.is_valid_length, (chunk.shape[1], source.blocks or 0)
                )
                if as_columns and not as_rows and not expected.transpose:
                    message += ". If its blocks are columns, give --transpose"
                raise InputError(message) from None
            done += len(chunk)
            bar.update(task, completed=done)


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
    is_packed = options.pop("packed", False)
    task = Task(code, options)
    say_doubts(task.doubts)
    kind = files.output_kind or writing.kind_for(files.output, lambda _: None)
    if task.option("soft") and kind in ("bits", "hex"):
        raise OptionError("--soft needs an output with room for it: --to npy, csv or jsonl")
    if is_packed and kind not in writing.BINARY:
        raise OptionError("--packed is for --to npy, npz or mat; as text, --to hex packs the bits")

    def work(chunk: NDArray[Any]) -> writing.Columns:
        columns = tally.decode(chunk)
        return columns | {"bits": pack_rows(columns["bits"])} if is_packed else columns

    with ExitStack() as stack:
        if files.url:
            client = stack.enter_context(Client(files.url))
            tally = Tally(lambda chunk: client.decode(chunk, code, **options), task)
        else:
            where: dict[str, Any] = {"backend": backend, "threads": threads}
            decoder = tailbite.Decoder(code, devices=flags.device_list(devices), **where, **options)
            tally = Tally(decoder.decode, task)
        _convert(files, files.expect(task, "decode"), work)
        tally.report(bool(files.transpose))


@flags.with_group("files", _Files)
@flags.with_options("encode")
def encode(files: _Files, **options: Any) -> None:
    """Encode a file of messages, one a row. With a CRC, it is appended."""
    code, options = files.code, flags.given(options)
    task = Task(code, options)
    say_doubts(task.doubts)
    expected = files.expect(task, "encode")
    with ExitStack() as stack:
        encoder = stack.enter_context(Client(files.url)).encode if files.url else tailbite.encode
        _convert(files, expected, lambda chunk: {"coded": encoder(chunk, code, **options)})
