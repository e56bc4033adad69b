"""`DynamicClamp`, the device that closes the loop. Start at `device`; `task` runs a sweep."""
