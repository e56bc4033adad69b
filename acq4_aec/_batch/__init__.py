"""Analyses of many stored sweeps. Start at `pipeline`, which takes every one of them in turn.

`run_analysis` serves the analysis view, and `fit_file` and `fit_folder` serve ``compensate --fit``.
"""
