"""`tailbite codes`."""

from typing import Any

from tailbite import PRESETS


def _as_flag(name: str, value: Any) -> str:
    text = ",".join(f"0x{mask:04X}" for mask in value) if name == "crc_masks" else value
    text = f"0x{value:X}" if name == "crc_init" else text
    return f"--{name.replace('_', '-')} {text}"


def codes() -> None:
    """List the presets, with the generators and options that each stands for."""
    for name, preset in PRESETS.items():
        flags = " ".join(_as_flag(*option) for option in preset.options.items())
        print(f"{name:<16}{preset.description}\n{'':<16}--code {preset.code} {flags}".rstrip())
