"""JSON that holds a large array, read and written in pieces.

A parser keeps the interpreter's lock, and a Python object for every number, until it is done.
Pieces let other threads run and keep the memory near the array's own.
"""

# Of text, or in values, at a time.
PIECE = 1 << 17
