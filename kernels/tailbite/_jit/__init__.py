"""The small language that the host kernels are written in: Numba, raw pointers and vectors."""
