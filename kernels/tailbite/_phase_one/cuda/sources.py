"""The CUDA source. Codes are data to it, so this is all that is ever compiled."""

import re
from importlib.resources import files

WARP_RATES = (2, 3, 4)

KERNELS = {
    "prepare.cu": ("prepare_integers", "prepare_reals", "measure", "scan", "pick_rows"),
    "warp_k7.cu": tuple(f"warp_n{n}_{dtype}" for n in WARP_RATES for dtype in ("int16", "int32")),
    "general.cu": (
        "general_int32",
        "general_int64",
        "replay_int16",
        "replay_int32",
        "replay_int64",
    ),
}
OPTIONS = ("--std=c++17",)


def source_of(name: str) -> str:
    """A file with its headers pasted in, so that CuPy's cache notices a change to any of them."""
    text = files(__package__).joinpath(name).read_text(encoding="utf-8")

    def paste(include: re.Match[str]) -> str:
        next_line = text.count("\n", 0, include.end()) + 2
        return f'{source_of(include[1])}#line {next_line} "{name}"'

    return f'#line 1 "{name}"\n' + re.sub(r'^#include "(.+)"$', paste, text, flags=re.MULTILINE)
