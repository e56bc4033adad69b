"""The view that analyses stored sweeps. Start at `tab`."""
