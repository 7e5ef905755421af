"""Viterbi passes that settle nearly every block, on the CPU or on a GPU."""
