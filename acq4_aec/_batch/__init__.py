"""Analyses over many sweeps and files. Start at `run_analysis`."""
