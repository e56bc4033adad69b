"""Calibration from a noise recording. Start at `calibrate`; `result` holds what it returns."""
