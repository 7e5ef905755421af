"""The disk cache of compiled kernels.

Numba picks the directory: NUMBA_CACHE_DIR, else beside the source, else the user's cache.
"""

import contextlib
import hashlib
import logging
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numba
from numba.core import event

from .internals import load_quickly

_log = logging.getLogger("tailbite.compile")

_COMPILING = (
    "compiling tailbite's kernels for this machine; that happens once, and may take a while"
)
_NOWHERE_TO_WRITE = (
    "no directory is writable for compiled code, so every start compiles it anew; "
    "set NUMBA_CACHE_DIR"
)


def load_or_compile(
    function: Callable[..., Any],
    variant: str,
    signature: Any,
    options: dict[str, Any],
    before_compiling: Callable[[], None],
) -> Any:
    """A dispatcher with this signature and no other."""
    own = _under_own_name(function, variant)
    try:
        dispatcher = numba.njit(cache=True, **options)(own)
        load_quickly(dispatcher)
    except RuntimeError:
        _say_once(_NOWHERE_TO_WRITE)
        dispatcher = numba.njit(**options)(own)
    with event.install_listener("numba:compile", _OnCompile(dispatcher, before_compiling)):
        try:
            dispatcher.compile(signature)
        except numba.NumbaError:
            raise
        except Exception:
            # A full disk fails after the compile, and must not cost this process its decode.
            # A damaged file may raise anything before it; `recompile` empties the cache.
            if not dispatcher.signatures:
                with contextlib.suppress(OSError):
                    dispatcher.recompile()
                    dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


def _under_own_name(function: Callable[..., Any], variant: str) -> Callable[..., Any]:
    """Numba names its files after the function, and watches only the function's own source.

    With the variant in the name, processes that compile different ones at once cannot mix up
    their files. With the fingerprint, a change to a helper is noticed.
    """
    own = FunctionType(function.__code__, function.__globals__)
    own.__qualname__ = f"{function.__name__}_{variant}_{_fingerprint(function.__module__)[:12]}"
    return own


class _OnCompile(event.Listener):  # type: ignore[misc]
    """Numba sends this event only when its cache has missed."""

    def __init__(self, dispatcher: Any, action: Callable[[], None]) -> None:
        self._dispatcher, self._action = dispatcher, action

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self._dispatcher:
            _say_once(_COMPILING)
            self._action()

    def on_end(self, ended: Any) -> None:
        pass


@cache
def _say_once(message: str) -> None:
    # As a warning, it reaches standard error even in a program that has not set up logging.
    _log.warning(message)


def _imported_by(module: str) -> set[str]:
    names = (
        getattr(value, "__name__" if isinstance(value, ModuleType) else "__module__", None)
        for value in vars(sys.modules[module]).values()
    )
    return {name for name in names if isinstance(name, str) and name.startswith("tailbite.")}


@cache
def _fingerprint(root: str) -> str:
    """A digest of the files with compiled code that `root` draws on."""
    modules, pending = {root}, [root]
    while pending:
        for name in _imported_by(pending.pop()) - modules:
            if any(used.startswith(__package__) for used in _imported_by(name)):
                modules.add(name)
                pending.append(name)
    digest = hashlib.sha256()
    for name in sorted(modules):
        with contextlib.suppress(OSError):
            digest.update(Path(sys.modules[name].__file__ or "").read_bytes())
    return digest.hexdigest()
