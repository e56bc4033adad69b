"""`AECCalibration`, the module that holds the calibration window. Start at `module`."""
