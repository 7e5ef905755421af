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
from tailbite._hosting import Task, pack_rows, quote
from tailbite_client import Client, RequestError

from .._files import writing
from .._files.source import Expectation, Source
from . import flags
from .console import say, stderr
from .hints import say_doubts
from .inputs import Input
from .tally import Tally

_Output = Annotated[
    Path | None, typer.Option("--output", "-o", help="The output; standard output if not set.")
]
_To = Annotated[
    str | None,
    typer.Option("--to", help=f"{', '.join(writing.KINDS)}; by the output's name, else bits."),
]
_Url = Annotated[str | None, typer.Option(help="Use this server, with TAILBITE_API_KEY if set.")]


class _Work(NamedTuple):
    """The other arguments that `decode` and `encode` share."""

    code: flags.Code
    output: _Output = None
    output_kind: _To = None
    url: _Url = None


def _convert(
    source: Input,
    files: _Work,
    expected: Expectation,
    work: Callable[[NDArray[Any]], writing.Columns],
) -> None:
    """Read, work and write, a chunk at a time."""
    output, kind = None if str(files.output) == "-" else files.output, files.output_kind
    if kind not in (None, *writing.KINDS):
        raise OptionError(f"--to must be one of {', '.join(writing.KINDS)}, not {quote(kind)}")
    if output and output.is_file() and os.path.exists(source.file) and output.samefile(source.file):
        raise OptionError("the output would replace the input: give it another name")
    with writing.whole_file(output) as file, source.open(expected) as blocks:
        kind = kind or writing.kind_for(output, lambda note: say(f"{output} {note}"))
        writing.write(file, kind, _worked(blocks, expected, work, show=not file.isatty()))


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


@flags.with_groups(source=Input, files=_Work)
@flags.with_options("decode")
def decode(
    source: Input,
    files: _Work,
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
        client = stack.enter_context(Client(files.url)) if files.url else None
        where: dict[str, Any] = {
            "backend": backend,
            "threads": threads,
            "devices": flags.device_list(devices),
        }

        def decoder_for(**changes: Any) -> Callable[[NDArray[Any]], Any]:
            if client:
                return partial(client.decode, code=code, **options | changes)
            return tailbite.Decoder(code, **options | changes | where).decode

        tally = Tally(decoder_for, task)
        _convert(source, files, source.expect(task, "decode"), work)
        tally.report(bool(source.transpose))


@flags.with_groups(source=Input, files=_Work)
@flags.with_options("encode")
def encode(source: Input, files: _Work, **options: Any) -> None:
    """Encode a file of messages, one a row. With a CRC, it is appended."""
    code, options = files.code, flags.given(options)
    task = Task(code, options)
    say_doubts(task.doubts)
    expected = source.expect(task, "encode")
    with ExitStack() as stack:
        encoder = stack.enter_context(Client(files.url)).encode if files.url else tailbite.encode
        _convert(source, files, expected, lambda chunk: {"coded": encoder(chunk, code, **options)})
