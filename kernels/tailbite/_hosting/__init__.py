"""The one door for `tailbite_service`: what a server or a command needs beyond the public API.

    describe the options    describe_options
    check a request         Task, then Host.plan and Batch.check; Watch for a stream
    say what it will cost   Batch.cost
    share it with GPUs      Batch.queue
    run it, cancel it       Run

It is private, and changes together with the service.
"""

from .._arrays import NEARLY_HUGE, as_numbers
from .._coding.framing import IF_TOO_LONG
from .._coding.input_checks import refuse_bits
from .._coding.options import FORM_OPTIONS, MAX_VALUES, RESULT_OPTIONS
from .._coding.words import pack_rows
from .._engine.chunk_queue import ChunkQueue
from .._engine.cost import Cost
from .._errors import quote
from .._result import Fields
from .._work import Cancelled
from .batches import (
    CEILINGS,
    Batch,
    Decoded,
    Found,
    Host,
    Machine,
    Run,
    Worked,
    compile_everything,
    describe_machine,
    fields_of,
)
from .bounds import Bounds
from .tasks import Action, OptionInfo, SearchTask, Task, Watch, describe_options, stream_fit

# Callers' values are read, quoted and packed by the same rules on both sides of the door.
__all__ = [
    "CEILINGS",
    "FORM_OPTIONS",
    "IF_TOO_LONG",
    "MAX_VALUES",
    "NEARLY_HUGE",
    "RESULT_OPTIONS",
    "Action",
    "Batch",
    "Bounds",
    "Cancelled",
    "ChunkQueue",
    "Cost",
    "Decoded",
    "Fields",
    "Found",
    "Host",
    "Machine",
    "OptionInfo",
    "Run",
    "SearchTask",
    "Task",
    "Watch",
    "Worked",
    "as_numbers",
    "compile_everything",
    "describe_machine",
    "describe_options",
    "fields_of",
    "pack_rows",
    "quote",
    "refuse_bits",
    "stream_fit",
]
