"""The words other than the best: the CRC list and the margin."""
