"""The host's search of the blocks that phase one left open."""
