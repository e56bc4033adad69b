"""The formats that we write, one to a file, each with its version. Start at `sweep`."""
