"""Plots in matplotlib, without Qt: one file for each kind of result. Start at `figure`."""
