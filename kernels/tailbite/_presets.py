"""The standards' codes: each a name for generators and a set of options."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from ._code import Code


@dataclass(frozen=True)
class Preset:
    """A named code with default options, which a caller's own options override."""

    name: str
    description: str
    code: Code
    options: Mapping[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        # A read-only mapping does not pickle.
        return _restore, (self.name, self.description, self.code, dict(self.options))


def _restore(name: str, description: str, code: Code, options: dict[str, Any]) -> Preset:
    return Preset(name, description, code, MappingProxyType(options))


def _preset(name: str, generators: str, description: str, **options: Any) -> Preset:
    return Preset(name, description, Code(generators), MappingProxyType(options))


_LTE = "133,171,165"
_LTE_CHANNEL = {"rate_matching": "lte", "crc": "lte16"}

_ALL = (
    _preset("wimax", "171,133", "IEEE 802.16e, rate 1/2"),
    _preset("wimax-2/3", "171,133", "IEEE 802.16e, rate 2/3", puncture="1101"),
    _preset("wimax-3/4", "171,133", "IEEE 802.16e, rate 3/4", puncture="110110"),
    _preset("lte", _LTE, "LTE and NB-IoT mother code, rate 1/3"),
    _preset(
        "lte-pbch",
        _LTE,
        "LTE broadcast channel; the masks stand for 1, 2 and 4 antenna ports",
        **_LTE_CHANNEL,
        block_length=40,
        coded_length=1920,
        crc_masks=(0x0000, 0xFFFF, 0x5555),
    ),
    _preset(
        "lte-pdcch",
        _LTE,
        "LTE and NB-IoT control channel; give block_length, and the RNTIs as crc_masks",
        **_LTE_CHANNEL,
    ),
    _preset(
        "nbiot-npbch",
        _LTE,
        "NB-IoT broadcast channel; the masks stand for 1 and 2 antenna ports",
        **_LTE_CHANNEL,
        block_length=50,
        coded_length=1600,
        crc_masks=(0x0000, 0xFFFF),
    ),
    _preset("egprs-header", "133,171,145", "EGPRS headers; give the header's table as puncture"),
    _preset("hdradio-fm", _LTE, "HD Radio FM, rate 2/5", puncture="111110"),
    _preset("hdradio-fm-1/2", _LTE, "HD Radio FM, rate 1/2", puncture="101101"),
    _preset(
        "hdradio-am-e1", "561,657,711", "HD Radio AM E1, rate 5/12", puncture="101101101111111"
    ),
    _preset("hdradio-am-e2", "561,753,711", "HD Radio AM E2, rate 2/3", puncture="101100"),
    _preset("hdradio-am-e3", "561,753,711", "HD Radio AM E3, rate 1/3"),
)

PRESETS: Mapping[str, Preset] = MappingProxyType({preset.name: preset for preset in _ALL})
