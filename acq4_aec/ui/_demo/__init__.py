"""The demo's window on a virtual rig. Start at `window`."""
