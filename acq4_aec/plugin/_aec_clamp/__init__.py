"""`AECClamp`, the device that wraps an amplifier. Start at `device`; `task` runs a sweep."""
