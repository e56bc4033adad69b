"""The calibration window, with its bench checks and history. Start at `panel`."""
