"""The words other than the best: the CRC list, the margin and soft output."""
