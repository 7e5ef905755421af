"""Running a batch: the back end, chunks and threads, and the stages in order."""
