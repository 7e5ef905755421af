"""`tailbite codes`."""

from tailbite import PRESETS

from .flags import spelled


def codes() -> None:
    """List the presets, with the generators and options that each stands for."""
    for name, preset in PRESETS.items():
        flags = " ".join(spelled(preset.options))
        print(f"{name:<16}{preset.description}\n{'':<16}--code {preset.code} {flags}".rstrip())
