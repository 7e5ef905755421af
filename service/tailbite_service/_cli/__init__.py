"""The `tailbite` command."""

import logging
import os
import signal
import sys
from typing import Annotated

import typer

from tailbite import TailbiteError, __version__
from tailbite_client import ClientError

from . import codes, demo, diagnose, doctor, files, serve, simulate
from .console import say
from .hints import Spelled, as_flags, without_warnings

app = typer.Typer(
    help="Exact maximum-likelihood decoding of tail-biting convolutional codes.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    files.decode,
    files.encode,
    diagnose.diagnose,
    simulate.simulate,
    codes.codes,
    serve.serve,
    demo.demo,
    doctor.doctor,
):
    app.command()(_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"tailbite {__version__}")
        raise typer.Exit


@app.callback()
def _start(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_show_version)
    ] = False,
) -> None:
    logging.basicConfig(format="tailbite: %(message)s")


def main() -> None:
    # As an exception, so that a partial output file is removed and a child server stopped.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with without_warnings():
            app(prog_name="tailbite")
    except (TailbiteError, ClientError) as error:
        say(f"error: {error if isinstance(error, Spelled) else as_flags(str(error))}")
        sys.exit(1)
    except OSError as error:
        where = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        say(f"error: {where}{error.strerror or error}")
        sys.exit(1)
