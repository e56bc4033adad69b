"""Comparing a recording with what a passive cell must do. Start at `check`."""
