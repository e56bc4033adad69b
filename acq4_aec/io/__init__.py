"""Reading recordings, and storing calibrations and results. Start at `_read` and `_write`."""
