"""Flags that several commands share, made from the library's definition of its options."""

import inspect
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Annotated, Any, TypeVar, get_type_hints

import typer

from tailbite import OptionError
from tailbite._hosting import Action, describe_options, quote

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


def with_options(action: Action, *left_out: str) -> Callable[[_Command], _Command]:
    """The library reads and checks each flag's text, just as it does a query's."""
    return with_flags(
        (name, bool, typer.Option(help=option.help))
        if option.schema["type"] == "boolean"
        else (name, str, typer.Option(help=option.help, metavar="VALUE"))
        for name, option in describe_options(action).items()
        if name not in left_out
    )


def with_group(name: str, group: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Replace a command's parameter `name` by the fields of a named tuple, which it then gets."""

    def extend(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def gathered(**keywords: Any) -> None:
            fields = {field: keywords.pop(field) for field in group._fields}
            command(**{name: group(**fields)}, **keywords)

        hints = get_type_hints(group, include_extras=True)
        shared = [p.replace(annotation=hints[p.name]) for p in _parameters(group)]
        own = [p for p in _parameters(command) if p.name != name]
        vars(gathered)["__signature__"] = inspect.Signature(shared + own)
        return gathered

    return extend


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    return list(inspect.signature(function).parameters.values())


def given(keywords: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in keywords.items() if value is not None}
