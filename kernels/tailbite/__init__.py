"""Exact maximum-likelihood decoding of tail-biting convolutional codes, in batches."""

from ._code import Code
from ._coding.encoder import encode
from ._coding.keywords import Options
from ._decoder import Decoder, decode
from ._diagnose.candidate import Candidate
from ._diagnose.search import diagnose
from ._error_rates import ErrorRates
from ._errors import BackendError, CodeError, InputError, InputWarning, OptionError, TailbiteError
from ._presets import PRESETS, Preset
from ._result import Result
from ._simulate.monte_carlo import SimulationInterrupted, simulate

__version__ = "0.1.0"

__all__ = [
    "PRESETS",
    "BackendError",
    "Candidate",
    "Code",
    "CodeError",
    "Decoder",
    "ErrorRates",
    "InputError",
    "InputWarning",
    "OptionError",
    "Options",
    "Preset",
    "Result",
    "SimulationInterrupted",
    "TailbiteError",
    "decode",
    "diagnose",
    "encode",
    "simulate",
]
