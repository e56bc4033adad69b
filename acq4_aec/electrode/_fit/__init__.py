"""Compensation without a calibration (Rossant et al. 2012). Start at `fit`."""
