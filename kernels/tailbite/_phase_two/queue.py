"""The priority queue of both searches: a binary heap of (f, node) pairs.

Of equal f, the newest node comes first, so that ties are followed deep rather than wide.
"""

import numpy as np
from numpy.typing import NDArray

from .._jit.compiling import compiled, inlined
from .._jit.memory import Pointer


def new_queue(capacity: int) -> NDArray[np.int64]:
    return np.empty(2 * capacity, np.int64)


@inlined
def _precedes(f: int, node: int, other_f: int, other_node: int) -> bool:
    return f < other_f or (f == other_f and node > other_node)


@compiled
def push(queue: Pointer, size: int, f: int, node: int) -> int:
    """Add a node to a queue of `size`; return the new size."""
    place = size
    while place > 0:
        above = (place - 1) >> 1
        if not _precedes(f, node, queue[2 * above], queue[2 * above + 1]):
            break
        queue[2 * place], queue[2 * place + 1] = queue[2 * above], queue[2 * above + 1]
        place = above
    queue[2 * place], queue[2 * place + 1] = f, node
    return size + 1


@compiled
def pop(queue: Pointer, size: int) -> tuple[int, int, int]:
    """Remove the top node; return its f, the node and the new size."""
    top_f, top_node = queue[0], queue[1]
    size -= 1
    f, node = queue[2 * size], queue[2 * size + 1]
    place = 0
    while 2 * place + 1 < size:
        below = 2 * place + 1
        pair = 2 * below
        if below + 1 < size and _precedes(
            queue[pair + 2], queue[pair + 3], queue[pair], queue[pair + 1]
        ):
            below, pair = below + 1, pair + 2
        if not _precedes(queue[pair], queue[pair + 1], f, node):
            break
        queue[2 * place], queue[2 * place + 1] = queue[pair], queue[pair + 1]
        place = below
    queue[2 * place], queue[2 * place + 1] = f, node
    return top_f, top_node, size
