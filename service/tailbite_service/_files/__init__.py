"""Reading blocks from the files that people have, and writing results."""
