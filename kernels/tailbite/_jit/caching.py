"""The disk cache of compiled kernels.

Numba picks the directory: NUMBA_CACHE_DIR, else beside the source, else the user's cache.
"""

import contextlib
import hashlib
import logging
import sys
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from numba.core.caching import FunctionCache

_log = logging.getLogger("tailbite.compile")


def enable_cache(dispatcher: Any) -> None:
    try:
        dispatcher._cache = _Cache(dispatcher.py_func)
    except RuntimeError:
        _say_once(
            logging.WARNING,
            "no directory is writable for compiled code, so every start compiles it anew; "
            "set NUMBA_CACHE_DIR",
        )


@cache
def _say_once(level: int, message: str) -> None:
    _log.log(level, message)


class _Cache(FunctionCache):  # type: ignore[misc]
    def _index_key(self, signature: Any, codegen: Any) -> Any:
        # Numba watches one file, but a kernel also holds code from the files that it imports.
        return (*super()._index_key(signature, codegen), _fingerprint(self._py_func.__module__))

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        # The base class first imports all of Numba's NumPy support, which only a compile needs.
        try:
            found = self._load_overload(signature, target_context)
        except Exception:  # a damaged file may raise anything while it is unpickled
            found = None
            with contextlib.suppress(OSError):
                self.flush()
        if found is None:
            _say_once(
                logging.INFO, "compiling kernels, for a minute or so; later starts reuse them"
            )
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # A full disk costs the next process a compile; it must not cost this one its decode.
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)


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
