"""Which conventions fit a capture."""
