"""Qt panels, usable without ACQ4. Each sub-package is one window; start at its `panel` or `tab`."""
