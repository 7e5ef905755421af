"""Flags that several commands share, made from the library's definition of its options."""

import inspect
from collections.abc import Callable, Iterable
from typing import Annotated, Any, TypeVar

import typer

from tailbite import OptionError
from tailbite._coding.options import OPTIONS
from tailbite._errors import quote

_Command = TypeVar("_Command", bound=Callable[..., None])

Code = Annotated[
    str, typer.Option(help="A preset (see `tailbite codes`), or octal generators such as 171,133.")
]
Backend = Annotated[str, typer.Option(help="auto, cuda or cpu.", envvar="TAILBITE_BACKEND")]
Threads = Annotated[
    int | None,
    typer.Option(help="Decode threads; all cores if not set.", envvar="TAILBITE_THREADS"),
]
Devices = Annotated[
    str | None, typer.Option(help="GPUs to use, such as 0,1.", envvar="TAILBITE_DEVICES")
]


def device_list(devices: str | None) -> list[int] | None:
    try:
        return None if devices is None else [int(word) for word in devices.strip("[]").split(",")]
    except ValueError:
        raise OptionError(f"--devices takes numbers such as 0,1, not {quote(devices)}") from None


def with_flags(flags: Iterable[tuple[str, Any, Any]]) -> Callable[[_Command], _Command]:
    """Give a command's `**keywords` a flag for each name, type and `typer.Option`.

    A flag that is not given arrives as None.
    """

    def extend(command: _Command) -> _Command:
        signature = inspect.signature(command)
        own = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        added = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=None,
                annotation=Annotated[kind | None, option],
            )
            for name, kind, option in flags
        ]
        vars(command)["__signature__"] = signature.replace(parameters=own + added)
        return command

    return extend


def with_options(*left_out: str) -> Callable[[_Command], _Command]:
    """The library reads and checks each flag's text, just as it does a query's."""
    return with_flags(
        (name, bool, typer.Option(help=option.help))
        if option.schema["type"] == "boolean"
        else (name, str, typer.Option(help=option.help, metavar="VALUE"))
        for name, option in OPTIONS.items()
        if name not in left_out
    )


def given(keywords: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in keywords.items() if value is not None}
