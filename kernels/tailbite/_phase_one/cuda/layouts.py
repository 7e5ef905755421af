"""The structures that the kernels take by value, field for field as in the CUDA source."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._coding.plan import Plan

_POINTER = np.uint64


def _structure(*groups: tuple[Any, str]) -> np.dtype[np.void]:
    fields = [(name, dtype) for dtype, names in groups for name in names.split()]
    return np.dtype(fields, align=True)


STATUS = _structure((np.int32, "open_count open_metric_bytes nan_from_end seen"))
JOB = _structure(
    (_POINTER, "values totals status metrics bits informed"),
    (_POINTER, "open_blocks open_best open_starts open_bounds"),
    (np.int64, "least_total most_total"),
    (np.int32, "metric_bytes blocks steps n memory start passes wide message_bits"),
    ((np.int32, 16), "generators"),
)
RECEIVED = _structure(
    (_POINTER, "data sources"),
    (np.int64, "row_stride column_stride"),
    (np.float64, "precision"),
    (np.int32, "element item_bytes blocks length period size gain bias n inverted whole"),
)
SCRATCH = _structure((_POINTER, "rows decisions"), (np.int32, "in_shared"))

ELEMENT_TYPES = ("i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8")


def warp_shared_bytes(plan: Plan) -> int:
    """For each 16 steps, a warp keeps their values and a word of decisions a lane."""
    return -(-plan.steps // 16) * (16 * plan.trellis.n + 32) * 4


def filled(layout: np.dtype[np.void], **fields: Any) -> NDArray[np.void]:
    """An argument for a kernel. Fields that are not named are zero."""
    structure = np.zeros(1, layout)
    for name, value in fields.items():
        structure[name] = value
    return structure


def describe(array: Any, **fields: Any) -> NDArray[np.void]:
    """A device array of two dimensions, in any layout, as the kernels' `Received`."""
    element = "u1" if array.dtype.kind == "b" else f"{array.dtype.kind}{array.dtype.itemsize}"
    return filled(
        RECEIVED,
        data=array.data.ptr,
        row_stride=array.strides[0],
        column_stride=array.strides[1],
        element=ELEMENT_TYPES.index(element),
        item_bytes=array.dtype.itemsize,
        blocks=array.shape[0],
        length=array.shape[1],
        **fields,
    )
