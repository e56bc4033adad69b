"""Spikes: their times, shape, reliability and quality. Start at `detect`."""
