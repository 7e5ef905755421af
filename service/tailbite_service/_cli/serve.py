"""`tailbite serve`."""

from typing import Any

import typer
from pydantic import ValidationError

from tailbite import OptionError

from .._http.settings import Settings
from .flags import given, with_flags


def _flag(name: str) -> tuple[str, Any, Any]:
    field = Settings.model_fields[name]
    default = "" if not field.default else f"; default: {field.default}"
    text = f"{field.description} [TAILBITE_{name.upper()}{default}]"
    return name, str, typer.Option(help=text, metavar="VALUE")


@with_flags(map(_flag, Settings.model_fields))
def serve(**flags: Any) -> None:
    """Run the HTTP server until it is interrupted."""
    from .._http import server

    try:
        settings = Settings(**given(flags))
    except ValidationError as error:
        fault = error.errors()[0]
        name = str(fault["loc"][0])
        where = f"--{name.replace('_', '-')} (TAILBITE_{name.upper()})"
        raise OptionError(f"{where}: {fault['msg']}") from None
    if settings.ssl_keyfile and not settings.ssl_certfile:
        raise OptionError("--ssl-keyfile needs --ssl-certfile")
    if not server.serve(settings):
        raise typer.Exit(1)
