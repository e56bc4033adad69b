"""The real-time loop on a board, in a process of its own. Start at `loop`."""
