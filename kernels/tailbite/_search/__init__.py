"""The host's searches: phase two for open blocks, and the list beyond the ML word."""
